# The HDF5 filter. It has a directory to itself, since HDF5 loads every library on its plugin path.
add_library(tuckerstream_hdf5 MODULE filter.cpp stored.cpp)
target_include_directories(tuckerstream_hdf5 PRIVATE ../plugins)
target_link_libraries(tuckerstream_hdf5 PRIVATE tuckerstream_kernels ${CMAKE_DL_LIBS})
target_link_options(tuckerstream_hdf5 PRIVATE
    LINKER:--no-undefined LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

# It is copied to machines, and loaded by programs such as MATLAB, that have an older C++ library.
include(CheckLinkerFlag)
check_linker_flag(CXX -static-libstdc++ TUCKERSTREAM_HAS_STATIC_CXX)
if(TUCKERSTREAM_HAS_STATIC_CXX)
    target_link_options(tuckerstream_hdf5 PRIVATE -static-libstdc++)
endif()
install(TARGETS tuckerstream_hdf5 DESTINATION tuckerstream/lib/hdf5)
