# The codec's kernels: plain C++17, shared by the Python package and the ADIOS2 operator.
set(TUCKERSTREAM_KERNEL_SOURCES blocks.cpp corrected.cpp factor.cpp levels.cpp lifting.cpp rounded.cpp
    segment.cpp sparse.cpp tucker.cpp tiled/header.cpp tiled/merged.cpp tiled/reader.cpp
    tiled/rows.cpp tiled/tables.cpp tiled/tiling.cpp wavelet/header.cpp wavelet/reader.cpp)
list(TRANSFORM TUCKERSTREAM_KERNEL_SOURCES PREPEND "${CMAKE_CURRENT_LIST_DIR}/")

# Decoding must give the same bits on every machine, so no operation may be fused or reordered.
# Nothing reads the exception flags, and saying so lets rounding and comparisons vectorise.
set(TUCKERSTREAM_KERNEL_OPTIONS -fno-fast-math -ffp-contract=off -fno-trapping-math -fno-math-errno)
