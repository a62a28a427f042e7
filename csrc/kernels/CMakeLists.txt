include(sources.cmake)

pybind11_add_module(_kernels NO_EXTRAS kernels_module.cpp tiled_module.cpp cells.cpp
    corrections.cpp tiled/encoder.cpp ${TUCKERSTREAM_KERNEL_SOURCES})
target_compile_options(_kernels PRIVATE ${TUCKERSTREAM_KERNEL_OPTIONS})
install(TARGETS _kernels DESTINATION tuckerstream/codec)

# The tracker's pass runs only when writing, so it may fuse multiplications with additions.
pybind11_add_module(_sweep NO_EXTRAS sweep_module.cpp sweep.cpp)
target_compile_options(_sweep PRIVATE -fno-fast-math -ffp-contract=fast)
find_package(Threads REQUIRED)
target_link_libraries(_sweep PRIVATE Threads::Threads)
install(TARGETS _sweep DESTINATION tuckerstream/tucker)
