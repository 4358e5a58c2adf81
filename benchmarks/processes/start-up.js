// The CPU that it takes to load Fastify, then the plugin, and then to register the plugin.
import { createRequire } from 'node:module'
import { cpuNs } from '../support/cpu.js'

const { form } = JSON.parse(process.argv[2])
const load = form === 'require' ? createRequire(import.meta.url) : (name) => import(name)

async function timed (work) {
  const before = cpuNs()
  const result = await work()
  return [result, (cpuNs() - before) / 1e6]
}

const [{ default: Fastify }, fastifyMs] = await timed(() => load('fastify'))
const [{ default: plugin }, pluginMs] = await timed(() => load('fastify-queue-time'))
const app = Fastify()
await app.register(async () => {})
// No request is made, so nothing is sent.
const [, registerMs] = await timed(() => app.register(plugin))
process.send({ fastifyMs, pluginMs, registerMs })
