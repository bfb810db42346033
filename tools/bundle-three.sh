#!/usr/bin/env bash
# Rebuilds the part of three.js that the viewer uses. It needs npm.
set -euo pipefail
static="$(cd "$(dirname "$0")/.." && pwd)/src/quietfield/report/static"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
npm install --silent --prefix . three@0.180.0 esbuild@0.25.10
cat >entry.js <<'END'
export {
  AmbientLight, BufferAttribute, BufferGeometry, DirectionalLight, Group, Matrix4, Mesh, MeshBasicMaterial,
  MeshLambertMaterial, OrthographicCamera, Raycaster, Scene, SphereGeometry, Vector2, Vector3, WebGLRenderer,
} from "three";
END
npx esbuild entry.js --bundle --minify --format=iife --global-name=THREE --legal-comments=inline \
    --outfile="$static/three.min.js"
cp node_modules/three/LICENSE "$static/three.LICENSE"
