# tuckerstream::tuckerstream  the library, for C and C++
# tuckerstream::fortran       the same with the Fortran module, which the project's own compiler
#                             builds; enable Fortran before find_package

get_filename_component(_tuckerstream "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)

if(NOT TARGET tuckerstream::tuckerstream)
    add_library(tuckerstream::tuckerstream SHARED IMPORTED GLOBAL)
    # CMake drops its own run path on installing a solver, and no loader searches site-packages.
    set_target_properties(tuckerstream::tuckerstream PROPERTIES
        IMPORTED_LOCATION "${_tuckerstream}/lib/libtuckerstream.so"
        IMPORTED_SONAME libtuckerstream.so
        INTERFACE_INCLUDE_DIRECTORIES "${_tuckerstream}/include"
        INTERFACE_LINK_OPTIONS "LINKER:-rpath,${_tuckerstream}/lib")
endif()

if(CMAKE_Fortran_COMPILER_LOADED AND NOT TARGET tuckerstream::fortran)
    include(CheckFortranSourceCompiles)
    check_fortran_source_compiles("
        real(merge(selected_real_kind(30), -1, selected_real_kind(30) > selected_real_kind(15))) x
        end" TUCKERSTREAM_HAVE_REAL128 SRC_EXT f90)
    add_library(tuckerstream_fortran STATIC EXCLUDE_FROM_ALL)
    if(TUCKERSTREAM_HAVE_REAL128)
        target_sources(tuckerstream_fortran PRIVATE "${_tuckerstream}/include/tuckerstream.f90")
    else()
        target_sources(tuckerstream_fortran PRIVATE
            "${_tuckerstream}/include/tuckerstream_no_real128.f90")
    endif()
    set_target_properties(tuckerstream_fortran PROPERTIES
        Fortran_FORMAT FREE
        Fortran_MODULE_DIRECTORY "${CMAKE_CURRENT_BINARY_DIR}/tuckerstream_modules"
        INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_BINARY_DIR}/tuckerstream_modules"
        POSITION_INDEPENDENT_CODE ON)
    target_link_libraries(tuckerstream_fortran PUBLIC tuckerstream::tuckerstream)
    add_library(tuckerstream::fortran ALIAS tuckerstream_fortran)
endif()

unset(_tuckerstream)
