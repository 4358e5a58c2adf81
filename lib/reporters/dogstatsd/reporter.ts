import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Batch, Reporter, ReporterContext, Route } from '../reporter.js'
import { encode, type Series } from './encode.js'
import { createLines } from './lines.js'
import { resolveDogStatsDOptions, type DogStatsDOptions } from './options.js'
import type { Send } from './socket.js'
import { createUdpSender } from './udp.js'
import { checkUnixSupport, createUnixSender } from './unix.js'

/** Awaiting a send gives the event loop no turn, and a long burst overruns the receiver's buffer. */
const BYTES_PER_TURN = 32 * 1024
const DATAGRAMS_PER_TURN = 32

/** Checks the options and throws for bad ones. Opens nothing until `start`. */
export function dogstatsdReporter (options: DogStatsDOptions, byRoute: boolean, env: NodeJS.ProcessEnv): Reporter {
  const settings = resolveDogStatsDOptions(options, env)
  const { endpoint, pack, maxPacketBytes } = settings
  const lines = createLines(settings, byRoute)
  if ('path' in endpoint) checkUnixSupport(endpoint.path)
  const burst = Math.min(DATAGRAMS_PER_TURN, Math.floor(BYTES_PER_TURN / maxPacketBytes))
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

  async function sendAll (series: Iterable<Series>, deliver: (bytes: Buffer, count: number) => Promise<void>): Promise<void> {
    // Sending back to back wakes a local receiver once for the burst, not once for each datagram.
    let sends: Array<Promise<void>> = []
    for (const { bytes, count } of encode(series, pack, maxPacketBytes)) {
      if (sends.length === burst) {
        await Promise.all(sends)
        await nextTurn()
        if (context.signal.aborted) return
        sends = []
      }
      sends.push(deliver(bytes, count))
    }
    await Promise.all(sends)
  }

  return {
    name: 'dogstatsd',
    start (given) {
      context = given
      send = 'path' in endpoint ? createUnixSender(endpoint.path, context.signal) : createUdpSender(endpoint.host, endpoint.port, context)
    },
    report: (batch) => sendAll(groupByRoute(batch), (bytes, count) =>
      send(bytes).then(() => context.sent(count), (err) => context.failed(count, err))),
    gauges: (gauges) => sendAll(lines.gauges(gauges), send),
    dropped: (reason, count) => sendAll([[lines.dropped(reason), [count]]], send)
  }
}
