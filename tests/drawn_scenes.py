"""Points and text, drawn otherwise than in training."""

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont


def moving_points(frames=8, side=32, count=8):
    random, x = np.random.default_rng(0), torch.zeros(frames, side, side)
    starts, speeds = random.integers(side, size=(count, 2)), random.integers(-1, 2, (count, 2))
    for t in range(frames):
        x[t, *((starts + t * speeds) % side).T] = torch.linspace(0.5, 1, count)
    return x


def scrolling_text(frames=8, side=32):
    page = Image.new("L", (side + frames, side))
    ImageDraw.Draw(page).multiline_text((1, 2), "Sparse\nKalman", 255, ImageFont.load_default_imagefont())
    return torch.tensor(np.array(page) / 255).float().unfold(1, side, 1).transpose(0, 1)[:frames]
