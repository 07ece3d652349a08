# shellcheck shell=bash
# Finds or installs what the scripts need, saying so first. Sourced from the
# project's root. Written for bash 3.2, which is what macOS has.

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

# Prints the folder of the newest Postgres server, which is seldom on the PATH.
postgres_bin() {
  local bin found=
  if have initdb; then found=$(dirname "$(command -v initdb)"); fi
  for bin in /usr/lib/postgresql/[1-9][0-9]/bin {/usr/local,/opt/homebrew}/opt/postgresql@[1-9][0-9]/bin; do
    if [ -x "$bin/initdb" ]; then found=$bin; fi
  done
  [ -n "$found" ] && printf '%s\n' "$found"
}

have_jdbc() {
  javac -version >/dev/null 2>&1 &&
    { [ -f /usr/share/java/postgresql.jar ] || { ! have apt-get && have mvn; }; }
}

# pg_query's build needs it. On macOS it comes with the C compiler.
have_libclang() {
  [ "$(uname)" = Darwin ] || [ -n "${LIBCLANG_PATH-}" ] ||
    compgen -G '/usr/lib*/libclang.so*' >/dev/null ||
    compgen -G '/usr/lib/llvm-*/lib/libclang.so*' >/dev/null
}

# Where tests/drivers/dashboard/stage.js looks.
have_chromium() {
  have chromium || have chromium-browser || have google-chrome ||
    [ -d "/Applications/Google Chrome.app" ]
}

python_is_recent() {
  python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

# need TOOL...: any of cc, chromium, curl, jdbc, libclang, node, pgbouncer, postgres,
# python, zstd and shellcheck.
need() {
  local tool apt='' brew='' sudo=''
  for tool in "$@"; do
    case $tool in
      cc) cc --version >/dev/null 2>&1 || apt="$apt build-essential" ;;
      chromium) have_chromium || { apt="$apt chromium"; brew="$brew google-chrome"; } ;;
      curl) have curl || apt="$apt curl ca-certificates" ;;
      jdbc) have_jdbc || { apt="$apt default-jdk-headless libpostgresql-jdbc-java"; brew="$brew openjdk maven"; } ;;
      libclang) have_libclang || apt="$apt libclang-dev" ;;
      node) { have node && have npm; } || { apt="$apt nodejs npm"; brew="$brew node"; } ;;
      # Debian puts it in /usr/sbin, which is not on a plain user's PATH.
      pgbouncer) have pgbouncer || [ -x /usr/sbin/pgbouncer ] || { apt="$apt pgbouncer"; brew="$brew pgbouncer"; } ;;
      python) python_is_recent || { apt="$apt python3 python3-venv"; brew="$brew python"; } ;;
      postgres) postgres_bin >/dev/null || { apt="$apt postgresql"; brew="$brew postgresql@17"; } ;;
      *) have "$tool" || { apt="$apt $tool"; brew="$brew $tool"; } ;;
    esac
  done
  [ -n "$apt" ] || return 0

  if [ "$(uname)" = Darwin ]; then
    if ! cc --version >/dev/null 2>&1; then
      die "there is no C compiler. Run 'xcode-select --install', then this again."
    fi
    have brew || die "missing:$brew. Install Homebrew (https://brew.sh), then run this again."
    say "Installing with Homebrew:$brew"
    # shellcheck disable=SC2086 # a list of words
    if [ "$(id -u)" = 0 ]; then
      sudo -u "${SUDO_USER:?Homebrew does not run as root}" brew install $brew
    else
      brew install $brew
    fi
  elif have apt-get; then
    if [ "$(id -u)" != 0 ]; then
      have sudo || die "missing packages, and no sudo. As root, run: apt-get install$apt"
      sudo=sudo
    fi
    say "Installing with ${sudo:+sudo }apt-get:$apt"
    $sudo apt-get update -qq || say "Some package lists could not be updated; trying anyway."
    # shellcheck disable=SC2086 # a list of words
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $apt
  else
    die "install your system's equivalents of these Debian packages, then run this again:$apt"
  fi
}

rust_is_recent() {
  local minor
  minor=$(cargo --version 2>/dev/null | cut -d. -f2)
  [ "${minor:-0}" -ge "$(sed -n 's/^rust-version = "1\.\([0-9]*\).*/\1/p' Cargo.toml)" ]
}

# Leaves the user's shell profile and default toolchain as they are.
need_rust() {
  rust_is_recent && return 0
  PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
  rust_is_recent && return 0
  if have rustup; then
    say "Installing the stable Rust toolchain with rustup"
    rustup toolchain install stable --profile minimal --no-self-update
  else
    say "Installing Rust under $HOME with rustup (https://rustup.rs)"
    curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs |
      sh -s -- -y --profile minimal --no-modify-path
  fi
  export RUSTUP_TOOLCHAIN=stable
  hash -r
  rust_is_recent || die "Rust is older than the rust-version in Cargo.toml"
}

# Installs the clients that tests/drivers uses, inside the checkout. Each install
# keeps a copy of the list that it came from, and is redone when the list changes.
need_drivers() {
  local pins=tests/drivers/requirements.txt lock=tests/drivers/package-lock.json
  # Homebrew keeps its Java off the PATH.
  if [ "$(uname)" = Darwin ]; then PATH="/opt/homebrew/opt/openjdk/bin:/usr/local/opt/openjdk/bin:$PATH"; fi
  need python node jdbc
  hash -r
  python_is_recent || die "the driver tests need Python 3.11 or later as python3"
  node -e 'process.exit(+(parseInt(process.versions.node) < 18))' ||
    die "the driver tests need Node.js 18 or later"

  if ! { cmp -s $pins target/venv/installed && target/venv/bin/python -c ''; }; then
    say "Installing $pins with pip, into target/venv"
    python3 -m venv --clear target/venv
    target/venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps -r $pins
    cp $pins target/venv/installed
  fi
  if ! cmp -s $lock tests/drivers/node_modules/.installed; then
    say "Installing $lock with npm, into tests/drivers/node_modules"
    (cd tests/drivers && npm ci --ignore-scripts --no-audit --no-fund)
    cp $lock tests/drivers/node_modules/.installed
  fi
  if [ ! -f /usr/share/java/postgresql.jar ] && [ ! -f target/jdbc/postgresql-42.5.5.jar ]; then
    say "Installing pgJDBC with Maven, into target/jdbc"
    mvn --quiet dependency:copy -Dartifact=org.postgresql:postgresql:42.5.5 -DoutputDirectory=target/jdbc
  fi
}

# conda_postgres_bin MAJOR: prints the folder of that release's programs, which it installs
# from conda-forge, with pgvector, on first use. Prints nothing if there is no conda client.
# tests/support/postgres.rs looks in the same place.
conda_postgres_bin() {
  local version=$1 cache=${XDG_CACHE_HOME:-$HOME/.cache} client prefix
  # Under root the server runs as nobody, who can enter neither root's home nor, often, the checkout.
  if [ "$(id -u)" = 0 ]; then cache=/var/cache; fi
  prefix=$cache/pghold-tests/postgresql-$version
  if [ ! -f "$prefix/installed" ] || ! has_pgvector "$prefix/bin"; then
    for client in micromamba mamba conda ''; do
      [ -n "$client" ] || return 0
      if have "$client"; then break; fi
    done
    say "Installing PostgreSQL $version and pgvector from conda-forge with $client, into $prefix"
    rm -rf "$prefix"
    (umask 022 && mkdir -p "${prefix%/*}" &&
      "$client" create -q -y -p "$prefix" --override-channels -c conda-forge "postgresql=$version" pgvector >&2 &&
      chmod -R a+rX "$prefix" && touch "$prefix/installed") ||
      die "$client could not install it. Set PGHOLD_TEST_PG_BIN to a Postgres that has pgvector."
  fi
  printf '%s\n' "$prefix/bin"
}

has_pgvector() {
  [ -f "$("$1/pg_config" --sharedir 2>/dev/null)/extension/vector.control" ]
}

# need_pgvector BIN: gives that Postgres pgvector, or installs the same release with it.
# Fails if neither conda-forge nor the system's packages can be used for that.
need_pgvector() {
  local major
  if has_pgvector "$1"; then return 0; fi
  major=$("$1/postgres" --version | sed 's/[^0-9]*\([0-9]*\).*/\1/')
  if [ -n "$(conda_postgres_bin "$major")" ]; then return 0; fi
  if [ "$(uname)" = Darwin ]; then
    need pgvector
  elif apt-cache show "postgresql-$major-pgvector" >/dev/null 2>&1; then
    need "postgresql-$major-pgvector"
  fi
  has_pgvector "$1"
}
