import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Batch, Reporter, ReporterContext, Route } from '../../reporter.js'
import { encode, type Datagram, type Series } from './encode.js'
import { createLines } from './lines.js'
import { resolveDogStatsDOptions, type DogStatsDOptions } from './options.js'
import type { Send } from './socket.js'
import { createUdpSender } from './udp.js'
import { checkUnixSupport, createUnixSender } from './unix.js'

/** Awaiting a send gives the event loop no turn, and a long burst overruns the receiver's buffer. */
const BYTES_PER_TURN = 32 * 1024
const DATAGRAMS_PER_TURN = 32

function throwIfFailed (_count: number, err: unknown): void {
  if (err) throw err
}

/** Checks the options and throws for bad ones. Opens nothing until `start`. */
export function dogstatsdReporter (options: DogStatsDOptions, byRoute: boolean, env: NodeJS.ProcessEnv): Reporter {
  const settings = resolveDogStatsDOptions(options, env)
  const { endpoint, pack, maxPacketBytes } = settings
  const lines = createLines(settings, byRoute)
  if ('path' in endpoint) checkUnixSupport(endpoint.path)
  const burstSize = Math.min(DATAGRAMS_PER_TURN, Math.floor(BYTES_PER_TURN / maxPacketBytes))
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
    // Sending back to back wakes a local receiver once for the burst, not once for each datagram.
    let burst: Datagram[] = []
    async function sendBurst (): Promise<void> {
      const errors = await send(burst.map(({ bytes }) => bytes))
      burst.forEach(({ count }, i) => settle(count, errors[i]))
      burst = []
    }

    for (const datagram of encode(series, pack, maxPacketBytes)) {
      if (burst.length === burstSize) {
        await sendBurst()
        await nextTurn()
        if (context.signal.aborted) return
      }
      burst.push(datagram)
    }
    if (burst.length > 0) await sendBurst()
  }

  return {
    name: 'dogstatsd',
    start (given) {
      context = given
      send = 'path' in endpoint ? createUnixSender(endpoint.path, context.signal) : createUdpSender(endpoint.host, endpoint.port, context)
    },
    report: (batch) => sendAll(groupByRoute(batch), (count, err) => err ? context.failed(count, err) : context.sent(count)),
    gauges: (gauges) => sendAll(lines.gauges(gauges), throwIfFailed),
    dropped: (reason, count) => sendAll([[lines.dropped(reason), [count]]], throwIfFailed)
  }
}
