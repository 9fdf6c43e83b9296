"""Testing a result against the raw data: where do they differ by more than noise?"""
