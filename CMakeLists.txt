# For sites that build and test with CMake; see docs/install.md.
cmake_minimum_required(VERSION 3.18)
project(hpc_asfem LANGUAGES C)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter)
# A Python environment may bring its own MPI, whose launcher is then the right one.
get_filename_component(python_bin "${Python_EXECUTABLE}" DIRECTORY)
find_program(MPIEXEC_EXECUTABLE NAMES mpiexec mpirun HINTS "${python_bin}")
find_package(MPI REQUIRED COMPONENTS C)

execute_process(
  COMMAND "${Python_EXECUTABLE}" -B -m hpc_asfem doctor
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  RESULT_VARIABLE stack_status
  OUTPUT_VARIABLE stack_report)
if(NOT stack_status EQUAL 0)
  message(FATAL_ERROR "${Python_EXECUTABLE} lacks part of the stack:\n${stack_report}")
endif()
message(STATUS "${stack_report}")

# The package is staged in the build tree with its libraries; that copy is tested and installed.
set(stage "${PROJECT_BINARY_DIR}/python")
file(GLOB_RECURSE package_files CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}"
  hpc_asfem/*.py hpc_asfem/*.c hpc_asfem/*.toml hpc_asfem/*.msh hpc_asfem/*.typed)
foreach(file IN LISTS package_files)
  configure_file("${file}" "${stage}/${file}" COPYONLY)
endforeach()

# Kernels that depend on the case are still compiled when it first runs.
foreach(name IN ITEMS loops downwind block_ilu overlap refine)
  add_library(asfem_${name} MODULE hpc_asfem/kernels/${name}.c)
  target_link_libraries(asfem_${name} PRIVATE m)
  target_compile_options(asfem_${name} PRIVATE $<$<C_COMPILER_ID:GNU,Clang>:-fno-math-errno>)
  set_target_properties(asfem_${name} PROPERTIES
    C_STANDARD 11 LIBRARY_OUTPUT_DIRECTORY "${stage}/hpc_asfem/kernels")
endforeach()

set(ASFEM_PYTHON_DIR "lib/python${Python_VERSION_MAJOR}.${Python_VERSION_MINOR}/site-packages"
  CACHE STRING "Where the package goes, under the install prefix")
install(DIRECTORY "${stage}/hpc_asfem" DESTINATION "${ASFEM_PYTHON_DIR}" PATTERN __pycache__ EXCLUDE)
configure_file(scripts/hpc-asfem.in hpc-asfem @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/hpc-asfem" DESTINATION bin)
install(DIRECTORY jobscripts DESTINATION share/hpc_asfem)

enable_testing()
foreach(ranks IN ITEMS 1 2 4)
  add_test(NAME mpi-${ranks}
    COMMAND "${MPIEXEC_EXECUTABLE}" ${MPIEXEC_NUMPROC_FLAG} ${ranks} ${MPIEXEC_PREFLAGS}
      "${Python_EXECUTABLE}" ${MPIEXEC_POSTFLAGS} -m pytest -q -x --with-mpi -m mpi "${PROJECT_SOURCE_DIR}/tests"
    WORKING_DIRECTORY "${stage}")
  set_tests_properties(mpi-${ranks} PROPERTIES PROCESSORS ${ranks} TIMEOUT 3600)
endforeach()
