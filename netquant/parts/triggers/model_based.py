"""The model-based rule: the relative rule, with x̂ advanced by the model of the closed loop.

The encoder runs a copy of the controller's estimator and law on what it has sent, and x̂ is that copy's prediction of
the reading. Without quantization or noise, that is the last reading sent, advanced by the sampled closed-loop model.
"""

from netquant.parts.triggers.relative import Relative


class ModelBased(Relative):
    """Sends when the reading differs from the model's prediction by more than `threshold` times its size."""

    needs_model = True

    def silence_bound(self) -> None:
        """Return None. A silence only confirms the prediction, which the estimator follows anyway."""
