from .model import Stack as Stack
from .open import list_series as list_series
from .open import open_labelled as open_labelled
from .open import plan_writer as plan_writer
from .open import write_stack as write_stack
