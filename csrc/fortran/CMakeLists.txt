# The Fortran module is installed as source, so no Fortran compiler is needed here.
set(sources tuckerstream.f90 tuckerstream_no_real128.f90)
list(TRANSFORM sources PREPEND "${CMAKE_CURRENT_BINARY_DIR}/")
add_custom_command(OUTPUT ${sources}
    COMMAND Python::Interpreter "${CMAKE_CURRENT_SOURCE_DIR}/expand.py"
        "${CMAKE_CURRENT_SOURCE_DIR}/tuckerstream.f90.in" ${sources}
    DEPENDS expand.py tuckerstream.f90.in)
add_custom_target(tuckerstream_fortran_source ALL DEPENDS ${sources})
install(FILES ${sources} DESTINATION tuckerstream/include)
