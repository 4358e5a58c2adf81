import { once } from 'node:events'
import { renameSync, writeFileSync } from 'node:fs'
import net from 'node:net'
import { join } from 'node:path'
import pQueue from 'p-queue'
import { startScript } from '../../test/support/process.js'
import { tempFolder } from '../../test/support/programs.js'
import { podTarget, startPrometheus } from '../../test/support/prometheus.js'
import { startProxy } from '../../test/support/proxies.js'

const { default: PQueue } = pQueue

/** Below the ephemeral range, from which a client could take a port before its pod starts. */
const FIRST_PORT = 21_000

/** Processes are loaded beforehand, since two cores could not start twenty at once as a cluster does. */
async function loadSlots (t, count, input) {
  const slots = []
  while (slots.length < count) {
    const script = startScript('test/fixtures/pod.js', input)
    t.teardown(script.stop)
    await script.next()
    const port = FIRST_PORT + 2 * slots.length
    slots.push({ name: `web-${slots.length}`, script, port, monitorPort: port + 1 })
  }
  return slots
}

function haproxyConfig (shipped, slots, socket) {
  const servers = slots.map(({ name, port }) => `server ${name} 127.0.0.1:${port} disabled`)
  return shipped
    .replace('maxconn 400', `maxconn 8000\n  stats socket ${socket} level admin`)
    .replace(/server app .*/, ['balance random(1)', 'http-reuse always', ...servers].join('\n  '))
}

/** Real app processes behind real HAProxy, scraped by real Prometheus. A slot is one process, which a pod occupies. */
export async function startFleet (t, { size, handlerMs, gaugeIntervalMs, scrapeSeconds }) {
  const folder = tempFolder(t)
  const [socket, targetsFile] = [join(folder, 'haproxy.socket'), join(folder, 'targets.json')]
  const free = await loadSlots(t, size, { handlerMs, gaugeIntervalMs })
  const port = await startProxy(t, 'haproxy', {}, (shipped) => haproxyConfig(shipped, free, socket))
  const taken = new Set()

  function writeTargets () {
    const targets = [...taken].map(({ monitorPort, name }) => podTarget(monitorPort, name))
    writeFileSync(`${targetsFile}.new`, JSON.stringify(targets))
    renameSync(`${targetsFile}.new`, targetsFile)
  }

  // One command at a time, as its admin socket queues few connections.
  const commands = new PQueue({ concurrency: 1 })
  const tellHaproxy = (command) => commands.add(() => once(net.connect(socket).end(`${command}\n`).resume(), 'close'))

  writeTargets()
  return {
    port,
    ask: await startPrometheus(t, { file_sd_configs: [{ files: [targetsFile] }] }, scrapeSeconds),
    /** Prometheus learns of a pod while it is still starting. */
    take () {
      const slot = free.shift()
      if (!slot) throw new Error('the fleet has no process left')
      taken.add(slot)
      writeTargets()
      return slot
    },
    async start (slot) {
      slot.started = slot.script.ask({ port: slot.port, monitorPort: slot.monitorPort })
      await slot.started
      await tellHaproxy(`enable server app/${slot.name}`)
    },
    async release (slot) {
      taken.delete(slot)
      writeTargets()
      await tellHaproxy(`disable server app/${slot.name}`)
      if (await slot.started) await slot.script.ask('close')
      slot.started = undefined
      free.push(slot)
    }
  }
}
