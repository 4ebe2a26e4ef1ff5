name: ddir-torch
display_name: ddir-torch
contributions:
  commands:
    - id: ddir-torch.deconvolve
      title: Deconvolve a layer
      python_name: ddir_torch.napari.widget:Deconvolve
  widgets:
    - command: ddir-torch.deconvolve
      display_name: Deconvolve
