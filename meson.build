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
install_subdir(
  'varma',
  install_dir: py.get_install_dir(),
  exclude_directories: [
    '_kernels', '__pycache__', 'analysis/__pycache__', 'api/__pycache__', 'cli/__pycache__', 'data/__pycache__',
    'estimation/__pycache__', 'models/__pycache__', 'results/__pycache__',
  ],
  install_tag: 'python-runtime',
)
