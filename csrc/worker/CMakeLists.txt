# The process in which ADIOS2 runs. It loads the library at run time, so it builds without it.
add_executable(tuckerstream-worker worker.c)
target_link_libraries(tuckerstream-worker PRIVATE ${CMAKE_DL_LIBS})
install(TARGETS tuckerstream-worker RUNTIME DESTINATION tuckerstream/libexec)
