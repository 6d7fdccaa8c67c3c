from ._fetch import SamplePaths as SamplePaths
from ._fetch import fetch_sample as fetch_sample
from ._fetch import fetch_sample_ecog as fetch_sample_ecog
from ._median_nerve import read_median_nerve as read_median_nerve
from ._template import make_template_bem as make_template_bem
from ._template import make_template_subject as make_template_subject
from ._template_sensors import make_template_covariance as make_template_covariance
from ._template_sensors import make_template_info as make_template_info
