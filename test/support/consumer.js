import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { projectPath, run } from './process.js'
import { tempFolder } from './programs.js'

// Installers need the user's registry settings, but not tap's loaders, this project's npm variables or a real agent.
const NOT_INHERITED = /^(NODE_OPTIONS|NODE_V8_COVERAGE|npm_|_?TAP|DD_|DATADOG_|JUDOSCALE_)/
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !NOT_INHERITED.test(name)))

/** Runs a program, and on failure puts all its output in the error. */
export async function tool (cwd, [program, ...args], variables) {
  try {
    return await run(program, args, { cwd, env: { ...env, ...variables }, timeout: 600_000 })
  } catch (err) {
    throw Object.assign(err, { message: `${err.message}\n${err.stdout}` })
  }
}

export async function packTarball (t) {
  const folder = tempFolder(t)
  const { stdout } = await tool(projectPath(''), ['npm', 'pack', '--silent', '--pack-destination', folder])
  return join(folder, stdout.trim().split('\n').at(-1))
}

/** A new project with the given packages installed. */
export async function createConsumer (t, packages) {
  const folder = tempFolder(t)
  const consumer = {
    folder,
    run: (command, variables) => tool(folder, command, variables),
    write (files) {
      for (const [name, content] of Object.entries(files)) {
        mkdirSync(dirname(join(folder, name)), { recursive: true })
        writeFileSync(join(folder, name), typeof content === 'string' ? content : JSON.stringify(content))
      }
    }
  }
  consumer.write({ 'package.json': { private: true } })
  if (packages.length > 0) await consumer.run(['npm', 'install', ...packages])
  return consumer
}
