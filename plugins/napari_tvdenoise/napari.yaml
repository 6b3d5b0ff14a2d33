name: tvdenoise
display_name: tvdenoise
categories: [Image Processing, IO]
contributions:
  commands:
    - id: tvdenoise.denoise
      title: Denoise a layer
      python_name: napari_tvdenoise._denoise:DenoiseWidget
    - id: tvdenoise.batch
      title: Denoise a folder
      python_name: napari_tvdenoise._batch:BatchWidget
    - id: tvdenoise.read
      title: Open NIfTI or DICOM
      python_name: napari_tvdenoise._files:get_reader
    - id: tvdenoise.open
      title: Open a file with its axes and spacing
      python_name: napari_tvdenoise._files:open_in
    - id: tvdenoise.write
      title: Save as NIfTI or DICOM
      python_name: napari_tvdenoise._files:write_image
    - id: tvdenoise.phantom
      title: Open the 2D phantom
      python_name: napari_tvdenoise._samples:phantom
    - id: tvdenoise.mri_phantom
      title: Open the 3D MRI phantom
      python_name: napari_tvdenoise._samples:mri_phantom
    - id: tvdenoise.colour_disc
      title: Open the colour disc
      python_name: napari_tvdenoise._samples:colour_disc
  widgets:
    - command: tvdenoise.denoise
      display_name: Denoise
    - command: tvdenoise.batch
      display_name: Batch
  readers:
    - command: tvdenoise.read
      filename_patterns: ["*.nii", "*.nii.gz", "*.hdr", "*.img", "*.dcm", "*.dicom", "*.ima"]
      accepts_directories: true
  writers:
    - command: tvdenoise.write
      display_name: NIfTI or DICOM
      layer_types: [image]
      filename_extensions: [.nii, .nii.gz, .dcm]
  sample_data:
    - command: tvdenoise.phantom
      key: phantom
      display_name: Phantom (2D)
    - command: tvdenoise.mri_phantom
      key: mri_phantom
      display_name: MRI phantom (3D)
    - command: tvdenoise.colour_disc
      key: colour_disc
      display_name: Colour disc
