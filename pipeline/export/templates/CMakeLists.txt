# {{ mark }}. You may edit it: a later export then keeps it.
#
# To test:  cmake -B build && cmake --build build && ctest --test-dir build
# To use:   add_subdirectory(THIS_FOLDER), and link to {{ p }}_controller.
cmake_minimum_required(VERSION 3.13...3.31)
project({{ p }}_controller LANGUAGES C)

add_library({{ p }}_controller STATIC {{ p }}.c)
target_include_directories({{ p }}_controller PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features({{ p }}_controller PUBLIC c_std_99)
if(NOT MSVC)
  target_link_libraries({{ p }}_controller PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable({{ p }}_selftest {{ p }}_selftest.c)
  target_link_libraries({{ p }}_selftest PRIVATE {{ p }}_controller)
  enable_testing()
  add_test(NAME {{ p }}_selftest COMMAND {{ p }}_selftest)
endif()
