project(
  'varma',
  'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3.0',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

subdir('varma/_kernels')

# Byte code that Python left in the checkout stays out of the package.
caches = run_command(
  py, '-c', 'import pathlib; print(*(p.relative_to("varma").as_posix() for p in pathlib.Path("varma").rglob("__pycache__")))',
  check: true,
).stdout().split()
install_subdir(
  'varma',
  install_dir: py.get_install_dir(),
  exclude_directories: ['_kernels'] + caches,
  install_tag: 'python-runtime',
)
