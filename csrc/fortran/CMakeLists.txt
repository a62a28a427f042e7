# The Fortran module is installed as source, so no Fortran compiler is needed here.
add_custom_command(OUTPUT tuckerstream.f90
    COMMAND Python::Interpreter "${CMAKE_CURRENT_SOURCE_DIR}/expand.py"
        "${CMAKE_CURRENT_SOURCE_DIR}/tuckerstream.f90.in" tuckerstream.f90
    DEPENDS expand.py tuckerstream.f90.in)
add_custom_target(tuckerstream_fortran_source ALL DEPENDS tuckerstream.f90)
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/tuckerstream.f90" DESTINATION tuckerstream/include)
