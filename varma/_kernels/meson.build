cc = meson.get_compiler('c')

# SciPy 1.18 names its BLAS integer; before that it is an int.
has_blas_int = meson.get_compiler('cython').compiles(
  'from scipy.linalg.cython_blas cimport blas_int',
  name: 'SciPy exports blas_int',
)
definition = has_blas_int ? 'from scipy.linalg.cython_blas cimport blas_int' : 'ctypedef int blas_int'
configure_file(
  input: 'blas_int.pxd.in',
  output: 'blas_int.pxd',
  configuration: {'DEFINITION': definition},
)

flag = get_option('boundscheck') ? 'True' : 'False'
cython_args = [
  '-I', meson.project_source_root(),
  '-I', meson.current_build_dir(),
  '-X', 'language_level=3,cdivision=True,wraparound=False,auto_pickle=False',
  '-X', f'boundscheck=@flag@,initializedcheck=@flag@',
]
# Multiply-adds are fused only where the source says so.
c_args = cc.get_supported_arguments('-ffp-contract=off', '-fno-math-errno')
# Strict C hides M_PI, and MSVC wants to be asked for it.
c_args += ['-DCYTHON_CCOMPLEX=0', '-D_USE_MATH_DEFINES']
if get_option('boundscheck')
  c_args += '-DVARMA_CHECKED'
endif

modules = {'loops_portable': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc' and cc.has_argument('-mavx512f')
  c_args += '-DVARMA_X86_BUILDS'
  modules += {'loops_avx2': ['-mavx2', '-mfma'], 'loops_avx512': ['-mavx2', '-mfma', '-mavx512f']}
elif host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'msvc'
  c_args += '-DVARMA_X86_BUILDS'
  modules += {'loops_avx2': ['/arch:AVX2']}
endif
foreach name : [
  'autoregression', 'blas', 'callback', 'climb', 'cointegrated', 'conditional', 'dense', 'density',
  'dynamics', 'exact', 'factor', 'filtered', 'folded', 'gramian', 'hrk', 'integrated', 'kalman',
  'loops', 'low_rank', 'lyapunov', 'numerals', 'objective', 'posterior', 'recursion', 'scales',
  'shifts', 'smoother', 'spectral', 'status', 'student', 'workspace',
]
  modules += {name: []}
endforeach

# One shared copy of Cython's memoryview code keeps the build short and the wheel small.
cython = find_program(meson.get_compiler('cython').cmd_array()[0])
py.extension_module(
  '_cyutility',
  custom_target(
    output: '_cyutility.c',
    command: [cython, '-3', '--generate-shared=@OUTPUT@'],
  ),
  override_options: ['optimization=1'],
  install: true,
  subdir: 'varma/_kernels',
)
cython_args += '--shared=varma._kernels._cyutility'

foreach name, flags : modules
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    c_args: c_args + flags,
    dependencies: cc.find_library('m', required: false),
    install: true,
    subdir: 'varma/_kernels',
  )
  py.install_sources(name + '.pyi', subdir: 'varma/_kernels')
endforeach
py.install_sources('__init__.py', subdir: 'varma/_kernels')
