import type { Batch, Pause, Reporter, ReporterContext, Route } from '../../reporter.js'
import type { Warn } from '../../warnings.js'
import { encode, type Datagram, type Series } from './encode.js'
import { describeEndpoint, type Endpoint, type Ignore } from './endpoint.js'
import { createLines } from './lines.js'
import { resolveDogStatsDOptions, type DogStatsDOptions } from './options.js'
import type { Send } from './socket.js'
import { createUdpSender } from './udp.js'

/** About a sixth of a receiver's default buffer. Sending back to back wakes a local receiver only once. */
const BURST_BYTES = 32 * 1024
const BURST_DATAGRAMS = 16
/** Under load this pause ends within the turn. One that ended on its timer would run into V8's collections. */
const UNTIL_NEXT_SAMPLE = 1

function * inBursts (datagrams: Iterable<Datagram>, size: number): Generator<Datagram[]> {
  let burst: Datagram[] = []
  for (const datagram of datagrams) {
    if (burst.push(datagram) < size) continue
    yield burst
    burst = []
  }
  if (burst.length > 0) yield burst
}

function throwIfFailed (_count: number, err: unknown): void {
  if (err) throw err
}

function createSender (endpoint: Endpoint, context: ReporterContext, pause: Pause): Send {
  if ('host' in endpoint) return createUdpSender(endpoint.host, endpoint.port, context)
  const unix: typeof import('./unix.js') = require('./unix.js')
  return unix.createUnixSender(endpoint.path, context.signal, pause)
}

/** Checks the options and throws for bad ones. Opens nothing until `start`. */
export function dogstatsdReporter (options: DogStatsDOptions, byRoute: boolean, pause: Pause, warn: Warn): Reporter {
  const ignored = new Map<string, string>()
  const ignore: Ignore = (variable, reason) => ignored.set(variable, reason)
  const settings = resolveDogStatsDOptions(options, process.env, ignore)
  const lines = createLines(settings, byRoute, process.env, ignore)
  const { endpoint, pack, maxPacketBytes } = settings
  const burstSize = Math.min(BURST_DATAGRAMS, Math.floor(BURST_BYTES / maxPacketBytes))
  let context: ReporterContext
  let send: Send

  function * groupByRoute ({ valuesMs, routes }: Batch): Generator<Series> {
    if (!routes) return yield [lines.duration(), valuesMs]
    const groups = new Map<Route, number[]>()
    routes.forEach((route, i) => {
      const group = groups.get(route)
      if (group) group.push(valuesMs[i]!)
      else groups.set(route, [valuesMs[i]!])
    })
    for (const [route, values] of groups) yield [lines.duration(route), values]
  }

  /** Calls `settle` for each datagram, with its count of values and its error if it has one. */
  async function sendAll (series: Iterable<Series>, settle: (count: number, err: unknown) => void): Promise<void> {
    let isFirst = true
    for (const burst of inBursts(encode(series, pack, maxPacketBytes), burstSize)) {
      // The first burst needs no spacing. Its pause only keeps encoding and sending from holding the thread as one.
      if (!isFirst) await pause(burst.reduce((values, { count }) => values + count, 0))
      else if (burst.length > 1) await pause(UNTIL_NEXT_SAMPLE)
      if (context.signal.aborted) return
      isFirst = false
      const errors = await send(burst)
      burst.forEach(({ count }, i) => settle(count, errors[i]))
    }
  }

  function countSamples (count: number, err: unknown): void {
    if (err) context.failed(count, err)
    else context.sent(count)
  }

  return {
    name: 'dogstatsd',
    start (given) {
      context = given
      send = createSender(endpoint, context, pause)
      for (const [variable, reason] of ignored) {
        const instead = `Samples go to ${describeEndpoint(endpoint)} without it`
        warn(`environment:${variable}`, `${variable} ${reason}. ${instead}`)
      }
    },
    report: (batch) => sendAll(groupByRoute(batch), countSamples),
    gauges: (gauges) => sendAll(lines.gauges(gauges), throwIfFailed),
    dropped: (reason, count) => sendAll([[lines.dropped(reason), [count]]], throwIfFailed)
  }
}
