pybind11_add_module(_patches NO_EXTRAS patches_module.cpp carve.cpp copies.cpp)
install(TARGETS _patches DESTINATION tuckerstream/patches)
