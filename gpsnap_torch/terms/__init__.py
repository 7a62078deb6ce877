"""The terms of the feedforward f(t) = Σₖ θₖ(ρ(t)) sₖ(t) beside the basis Ψ. Each is one class."""

from gpsnap_torch.terms.term import Code, Prior, Term

__all__ = ["Code", "Prior", "Term"]
