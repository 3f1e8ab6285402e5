from .base.errors import ResponseError as ResponseError
from .infer.cls import Cls as Cls
from .infer.cls import cls as cls
from .infer.fit import FitResult as FitResult
from .infer.fit import fit as fit
from .infer.interval import Interval as Interval
from .infer.interval import interval as interval
from .infer.limit import Limit as Limit
from .infer.limit import limit as limit
from .infer.merge import merge as merge
from .infer.minuit import minuit as minuit
from .infer.pvalue import PValue as PValue
from .infer.pvalue import pvalue as pvalue
from .infer.scan import Scan as Scan
from .infer.scan import scan as scan
from .infer.significance import Significance as Significance
from .infer.significance import significance as significance
from .matrix.toys import ToySet as ToySet
from .plugin.optimizer import Optimizer as Optimizer
from .plugin.register import register as register
from .saved import load_result as load_result
from .workspace.model import Model as Model
from .workspace.workspace import Workspace as Workspace

__version__: str
