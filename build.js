// Compiles to CommonJS, which Jest can load. One copy serves `import` too.
import { spawnSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'

rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const { status } = spawnSync(process.execPath, [tsc], { stdio: 'inherit' })
if (status !== 0) process.exit(1)
// The rest of the project is ES modules.
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n')
