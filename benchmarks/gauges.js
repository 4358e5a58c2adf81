import { once } from 'node:events'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { openSocketTable } from '../dist/lib/gauges/socket-table.js'
import { startScript } from '../test/support/process.js'
import { withTeardown } from '../test/support/programs.js'
import { cpuNs } from './support/cpu.js'
import { interleave } from './support/harness.js'
import { format, median, progress, table, target } from './support/report.js'

const IDLE_SECONDS = 15
const LOOKS = 300

const IDLE_CASES = {
  'without `load`': { load: false },
  '`load`, where the accept queue cannot be seen': { load: true, isBlind: true },
  '`load`': { load: true }
}

async function idleMsPerSecond (t, input) {
  const app = startScript('benchmarks/processes/gauges.js', input)
  t.teardown(app.stop)
  await app.next()
  // Past the compiling and collecting that follow a start.
  await sleep(15_000)
  const before = await app.ask('usage')
  await sleep(IDLE_SECONDS * 1000)
  const after = await app.ask('usage')
  if ((after.backlog === 0) !== (input.load && !input.isBlind)) throw new Error('the wrong gauges were on')
  return (after.cpuNs - before.cpuNs) / 1e6 / IDLE_SECONDS
}

/** The CPU, on any thread, of one look at the accept queue of a server that has `count` connections open. */
async function lookUs (t, count) {
  const server = net.createServer((socket) => socket.on('error', () => {}))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const clients = startScript('benchmarks/processes/sockets.js', { port: server.address().port, count })
  t.teardown(clients.stop)
  await clients.next()
  const socketTable = openSocketTable(server)
  t.teardown(socketTable.close)

  const costsUs = []
  while (costsUs.length < LOOKS) {
    const before = cpuNs()
    if (await socketTable.queueLength() === undefined) throw new Error('the look failed')
    costsUs.push((cpuNs() - before) / 1000)
  }
  return median(costsUs)
}

export default async function gauges () {
  progress(0, 1, 'idle apps, for half a minute')
  // Idle processes do not disturb each other, so these run side by side.
  const idleRows = await Promise.all(Object.entries(IDLE_CASES).map(async ([name, input]) => {
    const runs = await Promise.all([1, 2, 3].map(() => withTeardown((t) => idleMsPerSecond(t, input))))
    return [name, format(median(runs), 1)]
  }))
  table('An idle app', ['Options', 'CPU ms per second'], idleRows)

  const counts = { 10: 10, 1000: 1000, 10000: 10_000 }
  const looks = await interleave(3, counts, (count) => withTeardown((t) => lookUs(t, count)))
  const rows = Object.entries(looks).map(([count, runs]) => [format(Number(count)), format(median(runs))])
  table('One look at the accept queue', ['Open connections', 'CPU µs'], rows)
  const growth = median(looks[10000]) / median(looks[10])
  target('a look costs no more at 10,000 sockets than at 10, within 25%', growth <= 1.25)
}
