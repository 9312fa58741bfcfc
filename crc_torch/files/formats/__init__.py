"""File formats. Each module decodes one family of files, and knows nothing of tasks.

- ``text``: encodings and JSON, and the errors and warnings that every reader uses.
- ``arrays``: .npy, .npz, .pt and .safetensors.
- ``sheets``: CSV and TSV. It uses ``headers`` to find the header, and ``cells`` to read a cell.
- ``images``: score maps and masks, each read into the ``Raster`` of ``raster``. It reads Pillow's
  formats itself, and leaves the others to ``tiff`` and ``volumes``.
"""
