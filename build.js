// Compiles to CommonJS, which Jest can load. One copy serves `import` too.
// With --unbundled it stops after that, so that coverage can name each file.
import { spawnSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { relative } from 'node:path'
import { build } from 'esbuild'

rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const { status } = spawnSync(process.execPath, [tsc], { stdio: 'inherit' })
if (status !== 0) process.exit(1)
// The rest of the project is ES modules.
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n')

/** Leaves out of the bundle what a default run does not load. */
const loadedLate = {
  name: 'loaded-late',
  setup ({ onResolve }) {
    onResolve({ filter: /\/(gauges\/gauges|unix|trace-agent)\.js$/ }, ({ resolveDir, path }) => {
      const fromDist = relative('dist', `${resolveDir}/${path}`).replaceAll('\\', '/')
      return { path: `./${fromDist}`, external: true }
    })
  }
}

// Finding and opening a file costs more than running it, so the default path's own files are joined into one.
if (!process.argv.includes('--unbundled')) {
  const file = 'dist/plugin.js'
  const inPlace = { entryPoints: [file], outfile: file, allowOverwrite: true }
  await build({ ...inPlace, bundle: true, platform: 'node', packages: 'external', plugins: [loadedLate] })
}
