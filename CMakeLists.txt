# The optional CPU engine. If this build fails, pyproject.toml installs jaxprox without it.
cmake_minimum_required(VERSION 3.18)
project(jaxprox LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

# Both sets of headers come as build requirements.
find_package(Python REQUIRED COMPONENTS Interpreter)
function(find_headers variable package folder)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('${package}').locate_file('${folder}').as_posix(), end='')"
    OUTPUT_VARIABLE found)
  set(${variable} "${found}" PARENT_SCOPE)
endfunction()
find_headers(XLA_HEADERS jaxlib jaxlib/include)
find_headers(EIGEN_HEADERS cmeel-eigen cmeel.prefix/include/eigen3)

file(GLOB_RECURSE SOURCES CONFIGURE_DEPENDS jaxprox/_engine/src/*.cc)

# One library for each instruction set, so that neither can end up with the other's code.
function(add_engine name)
  add_library(engine_${name} MODULE ${SOURCES})
  set_target_properties(engine_${name} PROPERTIES PREFIX "")
  target_include_directories(engine_${name} PRIVATE jaxprox/_engine/src)
  target_include_directories(engine_${name} SYSTEM PRIVATE "${XLA_HEADERS}" "${EIGEN_HEADERS}")
  target_compile_definitions(engine_${name} PRIVATE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE)
  if(MSVC)
    target_compile_options(engine_${name} PRIVATE /bigobj /utf-8 /permissive-)
    # Without this, std::mutex crashes in a process that has loaded an older msvcp140.dll.
    target_compile_definitions(engine_${name} PRIVATE _DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR)
  else()
    # These let loops be vectorised. None changes a result, as -ffast-math would.
    target_compile_options(engine_${name} PRIVATE -fopenmp-simd -fno-math-errno -fno-trapping-math)
    target_compile_options(engine_${name} PRIVATE ${ARGN})
  endif()
  install(TARGETS engine_${name} DESTINATION jaxprox/_engine)
endfunction()

add_engine(portable)
option(JAXPROX_AVX2 "On x86-64, build a second library for processors with AVX2" ON)
if(JAXPROX_AVX2 AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT MSVC
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_engine(avx2 -mavx2 -mfma)
endif()
