import { setTimeout as sleep } from 'node:timers/promises'
import { startScript } from './process.js'
import { startProxy } from './proxies.js'
import { get, offer } from './traffic.js'

const HANDLER_MS = 20
const OVERLOAD_RATE = 1.5 * 1000 / HANDLER_MS
const LIGHT_RATE = 2

/** Edits to the shipped configs. HAProxy would not otherwise share a connection between clients. */
const KEEP_ALIVE = {
  nginx: (config, on) => on ? config : config.replace('keepalive 64;', ''),
  haproxy (config, on) {
    const setting = on ? 'http-reuse always' : 'option http-server-close'
    return config.replace('mode http', `mode http\n  ${setting}`)
  }
}

/** The shipped limits would hold requests back in the proxy before the app's backlog is full. */
const roomy = (config) => config
  .replace('events {}', 'worker_rlimit_nofile 16384;\nevents { worker_connections 16000; }')
  .replace('maxconn 400', 'maxconn 8000')

export const SET_UPS = Object.keys(KEEP_ALIVE).flatMap((program) =>
  [true, false].flatMap((keepAlive) => ['127.0.0.1', '::1'].map((host) => ({ program, keepAlive, host }))))

/** Gives each reading its `stampedMs`: the longest wait since the one before, by the proxy's stamps. */
function againstStamps ({ readings, requests }) {
  return readings.slice(1).map((reading, i) => {
    const waitsMs = requests
      .filter(({ servedAt }) => servedAt > readings[i].at)
      .map(({ servedAt, waitMs }) => waitMs - Math.max(0, servedAt - reading.at))
    return { ...reading, stampedMs: waitsMs.reduce((a, b) => Math.max(a, b), 0) }
  })
}

async function startBehind (t, { program, keepAlive, host }) {
  const app = startScript('test/fixtures/waiting.js', { host, handlerMs: HANDLER_MS })
  t.teardown(app.stop)
  const edit = (config) => roomy(KEEP_ALIVE[program](config, keepAlive))
  return { app, port: await startProxy(t, program, await app.next(), edit) }
}

/**
 * Offers `times` the app's capacity for `seconds`, and then a fifth of it until the backlog has drained. Gives the
 * errors of the readings of `demand` from the fourth second on, as shares, and the second reading after the drain.
 */
export async function demandBehind (t, setUp, times, seconds) {
  const { app, port } = await startBehind(t, setUp)
  const load = (seconds, times) => offer({ seconds, rateAt: () => times * 1000 / HANDLER_MS }, () => get(port))
  const from = Date.now()
  const { length: offered } = await load(seconds, times)
  const to = Date.now()

  let results, afterDrain
  do {
    await load(2, 0.2)
    results = await app.ask('results')
    const drained = results.readings.findIndex(({ at, backlog }) => at > to && backlog === 0)
    afterDrain = drained >= 0 && results.readings[drained + 2]
  } while (!afterDrain)

  // What the requests would take, by the time that the app was busy for each one that it served.
  const during = results.readings.filter(({ at }) => at > from + 3000 && at <= to)
  const spanOf = (reading) => reading.at - results.readings[results.readings.indexOf(reading) - 1].at
  const total = (of) => during.reduce((sum, reading) => sum + of(reading), 0)
  const msEach = total((reading) => reading.eventLoopUtilization * spanOf(reading)) / total(({ requests }) => requests)
  const truth = offered * msEach / (to - from)
  // Under capacity, each second's own traffic is the truth, and that varies by a fifth.
  const truthOf = (reading) => times < 1 ? reading.requests * msEach / spanOf(reading) : truth
  const errors = during.map((reading) => reading.demand / truthOf(reading) - 1)
  return { truth, errors, afterDrain, wasFull: during.some(({ backlog }) => backlog >= 500) }
}

/** Light traffic, then `seconds` at 1.5 times capacity, then light traffic again. Gives the readings of each part. */
export async function waitsBehind (t, setUp, seconds) {
  const { app, port } = await startBehind(t, setUp)

  async function phase (seconds, rate) {
    const from = Date.now()
    await Promise.all(await offer({ seconds, rateAt: () => rate }, () => get(port)))
    return { from, to: Date.now() }
  }
  async function quiet () {
    const from = Date.now()
    for (let i = 0; i < 4 * LIGHT_RATE; i++) await get(port).then(() => sleep(1000 / LIGHT_RATE))
    // The first reading in this part still covers the one before.
    return { from: from + 1100, to: Date.now() }
  }

  const parts = { before: await quiet(), during: await phase(seconds, OVERLOAD_RATE), after: await quiet() }
  const readings = againstStamps(await app.ask('results'))
  const within = ({ from, to }) => readings.filter(({ at }) => at >= from && at <= to)
  return Object.fromEntries(Object.entries(parts).map(([name, span]) => [name, within(span)]))
}

/** The errors, as shares, of the readings whose stamped wait is over 1 s. */
export function errorsOf (readings) {
  const long = readings.filter(({ stampedMs }) => stampedMs > 1000)
  return long.map(({ longestWaitMs, stampedMs }) => longestWaitMs / stampedMs - 1)
}

export const nameOf = ({ program, keepAlive, host }) =>
  `${program}, ${keepAlive ? 'with' : 'no'} keep-alive, ${host === '::1' ? 'IPv6' : 'IPv4'}`
