# mpi4py's wheel asks the loader for MPICH under the name libmpi.so.12, while Debian and Cray call
# theirs something else. This empty library answers to that name once it has been loaded, and the
# symbols then come from the host's own MPI. It links no MPI itself.
file(CONFIGURE OUTPUT empty.c CONTENT "typedef int nothing;\n")
add_library(tuckerstream_mpich_alias MODULE ${CMAKE_CURRENT_BINARY_DIR}/empty.c)
target_link_options(tuckerstream_mpich_alias PRIVATE LINKER:-soname,libmpi.so.12)
set_target_properties(tuckerstream_mpich_alias PROPERTIES PREFIX "" OUTPUT_NAME mpich_alias)
# Not in lib/, where ldconfig would offer it to everyone as the real thing.
install(TARGETS tuckerstream_mpich_alias LIBRARY DESTINATION tuckerstream/libexec)
