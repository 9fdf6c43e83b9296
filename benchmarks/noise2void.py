"""Train Noise2Void on one image, and denoise it. This needs CAREamics, and not streamlev.

python benchmarks/noise2void.py NOISY.tif RESULT.tif
"""

import sys
import tempfile

import numpy as np
import tifffile
import torch
from careamics import CAREamist
from careamics.config import create_n2v_configuration

EPOCHS = 6

if __name__ == "__main__":
    torch.manual_seed(0)
    noisy = tifffile.imread(sys.argv[1]).astype(np.float32)
    configuration = create_n2v_configuration(
        experiment_name="audit",
        data_type="array",
        axes="YX",
        patch_size=[64, 64],
        batch_size=2,
        num_epochs=EPOCHS,
        masked_pixel_percentage=1.0,
    )
    with tempfile.TemporaryDirectory() as folder:
        careamist = CAREamist(configuration, work_dir=folder)
        careamist.train(train_source=noisy, val_minimum_split=1)
        tifffile.imwrite(sys.argv[2], np.squeeze(careamist.predict(noisy)))
