import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

export const projectPath = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/** The environment without tap's loaders, so that a child runs as a user's program would. */
export const plainEnv = (extra) => ({ PATH: process.env.PATH, HOME: process.env.HOME, ...extra })

/** Rejects unless the program exits by itself with code 0. */
export const run = (file, args, options) =>
  promisify(execFile)(file, args, { env: plainEnv(), timeout: 60_000, killSignal: 'SIGKILL', ...options })

export const runFixture = (name, input, options) => run(process.execPath, [projectPath(`test/fixtures/${name}`), JSON.stringify(input)], options)
