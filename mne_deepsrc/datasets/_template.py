"""The template head, under the names that ``mne_deepsrc.datasets`` gives it."""

from ..head.template._subject import make_template_bem, make_template_subject

__all__ = ["make_template_bem", "make_template_subject"]
