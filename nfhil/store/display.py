"""How beams, results and runs show themselves in a notebook.

The drawing is `report`'s, a layer above. It is imported only on use, as Matplotlib is slow to load.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Displayable:
    """In Jupyter it shows a short summary and its plot."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw it with Matplotlib.

        A beam or a training's result shows its pattern, by the bench's model. A scan shows measured against
        designed gain, a tracking run its path, and an experiment each training's power. Any other run shows
        its readings.

        Args:
            ax: The axes to draw on. Default: those of a new pyplot figure.

        Returns:
            The axes.

        Raises:
            InputError: It is a beam that was loaded without a bench, or a result whose run folder is gone.

        Example:
            >>> import nfhil
            >>> from matplotlib.figure import Figure
            >>> nfhil.design("lab64", cover=[(10, 2)]).plot(Figure().subplots()).get_xlabel()
            'Along the array, x (m)'
        """
        from nfhil.report.notebook import plot

        return plot(self, ax)

    def _repr_html_(self) -> str:
        from nfhil.report.notebook import html

        return html(self)
