import { cpSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { startAgent } from '../support/agent.js'
import { projectPath, run } from '../support/process.js'
import { tempFolder } from '../support/programs.js'

// Installers need the user's registry settings, but neither tap's loaders nor this project's npm variables.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(NODE_OPTIONS|npm_|_?TAP)/.test(name)))
const tool = (cwd, program, ...args) => run(program, args, { cwd, env, timeout: 600_000 })

/** A git repository of the working tree's sources, with nothing built. */
async function commitSources (folder) {
  const { stdout } = await tool(projectPath(''), 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
  for (const file of stdout.split('\0').filter(Boolean)) cpSync(projectPath(file), join(folder, file))
  await tool(folder, 'git', 'init')
  await tool(folder, 'git', 'add', '.')
  await tool(folder, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.invalid', 'commit', '-m', 'Sources')
}

const SOURCES = {
  async 'npm pack' (folder) {
    const { stdout } = await tool(projectPath(''), 'npm', 'pack', '--silent', '--pack-destination', folder)
    return join(folder, stdout.trim().split('\n').at(-1))
  },
  async 'a git URL' (folder) {
    await commitSources(folder)
    return `git+file://${folder}`
  }
}

// file: its imports, and what it registers
const FORMS = {
  'default.mjs': ["import Fastify from 'fastify'\nimport plugin from 'fastify-queue-time'", 'plugin'],
  'named.mjs': ["import Fastify from 'fastify'\nimport { queueTimePlugin } from 'fastify-queue-time'", 'queueTimePlugin'],
  'dynamic.mjs': ["import Fastify from 'fastify'", "import('fastify-queue-time')"],
  'require.cjs': ["const Fastify = require('fastify')", "require('fastify-queue-time')"]
}

const program = (imports, plugin, file, port) => `${imports}
const app = Fastify()
app.register(${plugin}, { clock: () => 1800000000500, dogstatsd: { port: ${port}, tags: ['form:${file}'] } })
app.inject({ url: '/', headers: { 'x-request-start': 't=1800000000.250' } }).then(() => app.close())
`

t.setTimeout(1_200_000)

for (const [name, prepare] of Object.entries(SOURCES)) {
  t.test(`installed from ${name}`, { timeout: 600_000 }, async (t) => {
    const source = await prepare(tempFolder(t))
    const folder = join(tempFolder(t), 'consumer')
    mkdirSync(folder)
    writeFileSync(join(folder, 'package.json'), '{ "private": true }')
    await tool(folder, 'npm', 'install', source, 'fastify@5', 'typescript@5.9', '@types/node@20')

    const agent = await startAgent(t)
    for (const [i, [file, [imports, plugin]]] of Object.entries(FORMS).entries()) {
      writeFileSync(join(folder, file), program(imports, plugin, file, agent.port))
      await run(process.execPath, [file], { cwd: folder })
      t.equal((await agent.received(i + 1))[i], `fastify.queue.duration:0.25|d|#form:${file}`)
    }

    const load = (entry) => run(process.execPath, ['-p', `Object.keys(require('fastify-queue-time/${entry}')).join()`], { cwd: folder })
    await t.rejects(load('prometheus'), { stderr: /prom-client/ }, 'all that ran without the optional peer')
    await tool(folder, 'npm', 'install', 'prom-client@15')
    for (const entry of ['prometheus', 'judoscale', 'window']) t.equal((await load(entry)).stdout, `${entry}Reporter\n`)

    for (const file of ['consumer.mts', 'consumer.cts']) cpSync(projectPath('test/package/consumer.ts'), join(folder, file))
    const strict = ['--strict', '--exactOptionalPropertyTypes', '--noEmit', '--module', 'nodenext', '--target', 'es2022']
    const { stdout } = await tool(folder, 'npx', 'tsc', ...strict, 'consumer.mts', 'consumer.cts').catch((err) => ({ stdout: err.stdout || err.message }))
    t.equal(stdout, '', 'its types work in a strict consumer')
  })
}
