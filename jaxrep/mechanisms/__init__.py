"""Changes to the step: the built-in ones, and the parts from which to write another.

A class that is exported here is known by name to stored files and to the command line.
"""

from .._base.types import ArrayLike as ArrayLike
from .._base.types import RealLike as RealLike
from .._norms import NormLike as NormLike
from .._step.mechanism import Actions as Actions
from .._step.mechanism import Coin as Coin
from .._step.mechanism import Coins as Coins
from .._step.mechanism import Context as Context
from .._step.mechanism import Encounter as Encounter
from .._step.mechanism import Individuals as Individuals
from .._step.mechanism import Mechanism as Mechanism
from .._step.mechanism import Needs as Needs
from .._step.mechanism import Recipients as Recipients
from .._step.mechanism import Shuffle as Shuffle
from .._step.mechanism import Transfer as Transfer
from .._step.mechanism import Verdicts as Verdicts
from .._step.parameters import flag as flag
from .._step.parameters import norm_parameter as norm_parameter
from .._step.parameters import parameter as parameter
from .._step.row import Row as Row
from .._step.row import RowLike as RowLike
from .._step.row import where as where
from .._step.views import Change as Change
from .._step.views import Event as Event
from .._step.views import Meetings as Meetings
from .._step.views import Population as Population
from .._step.views import Record as Record
from .._step.views import Scene as Scene
from .._step.views import Step as Step

# isort: split
from ._empathy import Empathy as Empathy
from ._generations import Generations as Generations
from ._gossip import Gossip as Gossip
from ._independent import Independent as Independent
from ._institution import Institution as Institution
from ._neighbours import Neighbours as Neighbours
from ._observation import Observation as Observation
from ._parochial import Parochial as Parochial
from ._perception_error import PerceptionError as PerceptionError
from ._punishment import Punishment as Punishment
from ._rounds import Rounds as Rounds
from ._scores import Scores as Scores
from ._solitary import Solitary as Solitary
from ._stereotypes import Stereotypes as Stereotypes
