from .base.errors import ResponseError as ResponseError
from .infer.cls import Cls as Cls
from .infer.cls import cls as cls
from .infer.fit import FitResult as FitResult
from .infer.fit import fit as fit
from .infer.minuit import minuit as minuit
from .matrix.toys import ToySet as ToySet
from .plugin.optimizer import Optimizer as Optimizer
from .plugin.register import register as register
from .workspace.model import Model as Model
from .workspace.workspace import Workspace as Workspace

__version__: str
