"""Measuring a figure as it is drawn."""

from itertools import combinations

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import BboxImage
from matplotlib.text import Text

from wuc_cli.report.figures.sheet import Sheet

DPI = 144


class Drawn:
    """A figure's texts with their boxes, and its pixels. Places are pixels from the bottom left."""

    def __init__(self, figure):
        self.figure = figure
        figure.set_dpi(DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self.pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
        self.texts = [t for t in figure.findobj(Text) if t.get_visible() and t.get_text()]
        self.boxes = [text.get_window_extent() for text in self.texts]
        self.words = [text.get_text() for text in self.texts]
        self.prose = " ".join(self.words)
        self.images = [image.get_window_extent() for image in figure.findobj(BboxImage)]

    def box_of(self, word):
        return self.boxes[self.words.index(word)]

    def marks(self, kind):
        """(n, 2) places of the marks of this kind."""
        lines = self.figure.findobj(lambda artist: artist.get_gid() == kind)
        places = [line.get_transform().transform(line.get_xydata()) for line in lines]
        return np.vstack([np.empty((0, 2)), *places])

    def colour_at(self, box, right, up):
        """The pixel at these shares of a box's width and height."""
        return self.pixels[int(box.y0 + up * box.height), int(box.x0 + right * box.width)]

    def check_legible(self):
        assert min(text.get_fontsize() for text in self.texts) >= 7
        page = self.figure.bbox.padded(1)
        # Boxes include the room for descenders, so neighbours may share half a point.
        inner = [box.padded(-0.5 * DPI / 72) for box in self.boxes]
        for word, box in zip(self.words, inner, strict=True):
            assert page.contains(*box.min), word
            assert page.contains(*box.max), word
        for (word, box), (other, other_box) in combinations(zip(self.words, inner, strict=True), 2):
            assert not box.overlaps(other_box), (word, other)


def watch_figures(monkeypatch):
    """A list that gets a `Drawn` for each figure that is finished from now on."""
    drawn, finish = [], Sheet.finished

    def finished(sheet):
        drawn.append(Drawn(finish(sheet)))
        return drawn[-1].figure

    monkeypatch.setattr(Sheet, "finished", finished)
    return drawn
