from . import markers as markers
from . import pde as pde
from . import toolbox as toolbox
from .denoising.noise.model import Noise as Noise
from .errors import InputError as InputError
from .errors import StreamlevError as StreamlevError
from .jobs.arrays.files import open_stack as open_stack
from .jobs.arrays.files import save_stack as save_stack
from .jobs.arrays.simplify import denoise as denoise
from .jobs.arrays.simplify import measure_noise as measure_noise
from .jobs.arrays.simplify import simplify as simplify
from .jobs.arrays.verify import verify as verify
from .jobs.frames import simplify_frames as simplify_frames
from .jobs.stack.function_marker import Marker as Marker
from .jobs.stack.simplify import simplify_stack as simplify_stack
from .jobs.summary import Summary as Summary
from .jobs.verify.verdict import Verdict as Verdict
from .jobs.video.simplify import simplify_video as simplify_video
from .morphology.leveling import is_leveling as is_leveling
from .morphology.leveling import level as level
from .morphology.toolbox.scale_space import scale_space as scale_space
from .morphology.toolbox.toggle import binarize as binarize
from .morphology.toolbox.toggle import toggle as toggle
from .morphology.toolbox.zones import flat_zones as flat_zones
from .settings.recipe import Recipe as Recipe
from .settings.resources import Resources as Resources

__version__: str
