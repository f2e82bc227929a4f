#!/usr/bin/env bash
# Makes FOLDER/bin/python: Debian's arm64 Python under qemu-user, with a guest's packages and pytest.
# It needs apt and qemu-aarch64, and changes nothing outside the folder.
set -euo pipefail
folder=$(realpath -m "$1")
pip=$2
root=$folder/root
apt=$folder/apt

command -v qemu-aarch64 >/dev/null || { echo "make test-arm needs qemu-aarch64: apt install qemu-user" >&2; exit 1; }
rm -rf "$folder"
mkdir -p "$apt"/{lists,archives}/partial "$root" "$folder/bin"
touch "$apt/status"
options=(
  -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o APT::Sandbox::User="$(id -un)"
  -o Dir::State="$apt" -o Dir::State::status="$apt/status" -o Dir::Cache="$apt" -o Debug::NoLocking=1
)
apt-get "${options[@]}" update
apt-get "${options[@]}" install -y --download-only --no-install-recommends \
  python3-minimal libpython3-stdlib libstdc++6 libgomp1
for package in "$apt"/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
rm -r "$apt"

version=$(readlink "$root/usr/bin/python3" | sed s/python//)
$pip install --disable-pip-version-check --quiet --constraint constraints.txt --only-binary :all: \
  --platform=manylinux{2014,_2_{17..36}}_aarch64 \
  --python-version "$version" --target "$root/usr/lib/python3/dist-packages" \
  $(sed -n '/^dependencies/,/^]/s/^ *"\(.*\)",$/\1/p' guest/pyproject.toml) hypothesis pytest pytest-timeout pytest-xdist

# The script is Python's own argv[0], so that a process that Python starts is emulated too.
cat >"$folder/bin/python" <<SCRIPT
#!/bin/sh
# Emulating pointer authentication and SVE is slow, and Tandem uses neither.
export QEMU_CPU=\${QEMU_CPU:-max,pauth=off,sve=off}
PYTHONHOME="$root/usr" exec qemu-aarch64 -L "$root" -0 "\$0" "$root/usr/bin/python3" "\$@"
SCRIPT
chmod +x "$folder/bin/python"
