# Property 2 on one ACAS Xu network. The paper repairs 2_1 to 5_9, less 4_2.
# The files are in benchmarks/acasxu of https://github.com/stanleybak/vnncomp2021.
model:
  model:
    class_path: lightning_patchpro.read_network
    init_args:
      path: ${oc.env:PATCHPRO_DATA,data}/acasxu/ACASXU_run2a_${oc.env:ACASXU_NETWORK,'2_1'}_batch_2000.onnx
  properties: ${oc.env:PATCHPRO_DATA,data}/acasxu/prop_2.vnnlib
  patch_widths: [] # the paper's patch is as large as the network: [50, 50, 50, 50, 50, 50]
  evaluation: {decision: argmin}
