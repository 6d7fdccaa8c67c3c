from . import datasets as datasets
from . import viz as viz
from ._read import read as read
from ._version import __version__ as __version__
from .export._merge import merge_volume_spaces as merge_volume_spaces
from .export._nifti import export_nifti as export_nifti
from .forward._division import make_division_forward as make_division_forward
from .forward._division import read_division_forward as read_division_forward
from .forward._division import write_division_forward as write_division_forward
from .forward._from_array import make_forward_from_array as make_forward_from_array
from .forward.voxel._forward import make_voxel_forward as make_voxel_forward
from .forward.voxel._tissues import make_tissue_image as make_tissue_image
from .group._calls import pool_evidence as pool_evidence
from .group._contrast import contrast_conditions as contrast_conditions
from .group._contrast import regress_sources as regress_sources
from .group._contrast_result import Contrast as Contrast
from .group._contrast_result import read_contrast as read_contrast
from .group._evidence import GroupEvidence as GroupEvidence
from .group._evidence import read_group_evidence as read_group_evidence
from .head._calls import make_head as make_head
from .head._head import Head as Head
from .head.mri._subject import make_subject as make_subject
from .inverse.dipole._calls import compare_dipole_counts as compare_dipole_counts
from .inverse.dipole._calls import fit_dipole_confidence as fit_dipole_confidence
from .inverse.dipole._result import ConfidenceDipole as ConfidenceDipole
from .inverse.dipole._result import read_dipole_confidence as read_dipole_confidence
from .inverse.hierarchical._calls import apply_hierarchical_sp as apply_hierarchical_sp
from .inverse.hierarchical._calls import fit_hierarchical_sp as fit_hierarchical_sp
from .inverse.hierarchical._operator import HierarchicalOperator as HierarchicalOperator
from .inverse.hierarchical._operator import make_hierarchical_operator as make_hierarchical_operator
from .inverse.hierarchical._operator import read_hierarchical_operator as read_hierarchical_operator
from .inverse.hierarchical.currents._minimum_norm import (
    apply_reduced_minimum_norm as apply_reduced_minimum_norm,
)
from .inverse.hierarchical.result._filter import (
    apply_hierarchical_sp_epochs as apply_hierarchical_sp_epochs,
)
from .inverse.hierarchical.result._filter import (
    apply_hierarchical_sp_raw as apply_hierarchical_sp_raw,
)
from .inverse.hierarchical.result._fit import HierarchicalFit as HierarchicalFit
from .inverse.hierarchical.result._fit import read_hierarchical_fit as read_hierarchical_fit
from .inverse.rhythms._fits import OscillationFit as OscillationFit
from .inverse.rhythms._fits import SteadyStateFit as SteadyStateFit
from .inverse.rhythms._fits import read_oscillation_fit as read_oscillation_fit
from .inverse.rhythms._power import fit_oscillation as fit_oscillation
from .inverse.rhythms._steady_state import fit_steady_state as fit_steady_state
from .inverse.sampling._calls import apply_random_sampling as apply_random_sampling
from .inverse.sampling._calls import make_random_sampling as make_random_sampling
from .inverse.sampling._operator import RandomSamplingOperator as RandomSamplingOperator
from .inverse.sampling._operator import read_random_sampling as read_random_sampling
from .inverse.sampling._stream import RandomSamplingStream as RandomSamplingStream
from .inverse.sparse_priors._calls import apply_sparse_priors as apply_sparse_priors
from .inverse.sparse_priors._calls import fit_sparse_priors as fit_sparse_priors
from .inverse.sparse_priors._comparison import ModelComparison as ModelComparison
from .inverse.sparse_priors._comparison import compare_models as compare_models
from .inverse.sparse_priors._comparison import read_model_comparison as read_model_comparison
from .inverse.sparse_priors._fit import SparsePriorsFit as SparsePriorsFit
from .inverse.sparse_priors._fit import read_sparse_priors_fit as read_sparse_priors_fit
from .inverse.sparse_priors._priors import SparsePriors as SparsePriors
from .inverse.sparse_priors._priors import make_sparse_priors as make_sparse_priors
from .inverse.sparse_priors._priors import read_sparse_priors as read_sparse_priors
from .resolution._angles import compute_principal_angles as compute_principal_angles
from .resolution._planning import DetectionLimits as DetectionLimits
from .resolution._planning import compute_detection_limits as compute_detection_limits
from .resolution._planning import read_detection_limits as read_detection_limits
from .resolution._resolution import Resolution as Resolution
from .resolution._resolution import compute_resolution as compute_resolution
from .resolution._resolution import read_resolution as read_resolution
from .resolution._structure_design import compute_cross_talk as compute_cross_talk
from .resolution._structure_design import make_structure_filter as make_structure_filter
from .resolution._structure_filter import StructureFilter as StructureFilter
from .resolution._structure_filter import read_structure_filter as read_structure_filter
from .resolution._surrogate import CorticalSurrogate as CorticalSurrogate
from .resolution._surrogate import compute_cortical_surrogate as compute_cortical_surrogate
from .resolution._surrogate import read_cortical_surrogate as read_cortical_surrogate
from .simulation._score import score_estimate as score_estimate
from .simulation._simulate import simulate_sources as simulate_sources
from .simulation._sources import CorticalSource as CorticalSource
from .simulation._sources import DeepSource as DeepSource
from .simulation._truth import SimulationTruth as SimulationTruth
from .simulation._truth import read_simulation_truth as read_simulation_truth
from .source_space._divisions import Divisions as Divisions
from .source_space._divisions import get_divisions as get_divisions
from .source_space._divisions import read_divisions as read_divisions
from .source_space._gray_matter import (
    setup_gray_matter_source_space as setup_gray_matter_source_space,
)
from .source_space._hierarchy import (
    read_hierarchical_source_space as read_hierarchical_source_space,
)
from .source_space._hierarchy import (
    setup_hierarchical_source_space as setup_hierarchical_source_space,
)
from .source_space._hierarchy import (
    write_hierarchical_source_space as write_hierarchical_source_space,
)
from .source_space._structures import Structure as Structure
from .study._recording import Recording as Recording
from .study._result import StudyResult as StudyResult
from .study._result import read_study as read_study
from .study._run import run_study as run_study
from .validation._calls import validate_fit as validate_fit
from .validation._result import Validation as Validation
from .workflow._localize import localize as localize
