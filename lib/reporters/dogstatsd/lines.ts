import { createHash } from 'node:crypto'
import { StatsD } from 'hot-shots'
import { InvalidOptionError } from '../../errors.js'
import type { DropReason, Gauges, Route } from '../../reporter.js'
import { MAX_VALUE_BYTES, type Line, type Series } from './encode.js'
import { MAX_TAG_LENGTH, type DogStatsDSettings } from './options.js'

export interface Lines {
  readonly duration: (route?: Route) => Line
  readonly dropped: (reason: DropReason) => Line
  readonly gauges: (gauges: Gauges) => Iterable<Series>
}

type Format = Pick<Line, 'scale' | 'decimals'>

const TYPES = { distribution: 'd', histogram: 'h', timing: 'ms' } as const
const PREFIX = 'fastify.queue.'
const COUNT: Format = { scale: 1, decimals: 0 }
const SHARE: Format = { scale: 1e6, decimals: 6 }
const HASH_LENGTH = 6

/** Cuts a tag value to fit. The hash on the end keeps two long values two series. */
function shorten (value: string, maxBytes: number, maxLength: number): string {
  if (Buffer.byteLength(value) <= maxBytes && value.length <= maxLength) return value
  const mark = `_${createHash('sha256').update(value).digest('hex').slice(0, HASH_LENGTH)}`
  const kept = [...value.slice(0, maxLength - mark.length)]
  while (kept.length > 0 && Buffer.byteLength(kept.join('') + mark) > maxBytes) kept.pop()
  return kept.join('') + mark
}

/** Builds the fixed parts of every line. Throws if the widest of them would leave no room for a value. */
export function createLines (settings: DogStatsDSettings, byRoute: boolean): Lines {
  const { metric, maxPacketBytes } = settings
  const time: Format = { scale: 1000, decimals: settings.unit === 's' ? 6 : 3 }
  // A client with no socket, to render what hot-shots would put after the type: escaped tags, DD_* tags and origin fields.
  const renderer = new StatsD({ mock: true, protocol: 'udp' })

  function line (name: string, type: string, format: Format, tags: string[] = []): Line {
    // Given with the call, ours replace the environment's. As globalTags it would be the other way round.
    renderer.gauge('x', 0, [...settings.tags, ...tags])
    const suffix = renderer.mockBuffer!.pop()!.slice('x:0|g'.length)
    return { head: Buffer.from(name), tail: Buffer.from(`|${type}${suffix}`), ...format }
  }

  const spareBytes = ({ head, tail }: Line): number => maxPacketBytes - head.length - MAX_VALUE_BYTES - tail.length

  /** A line with one tag whose value is not known at registration, and gets whatever room is left. */
  function lineWith (key: string, value: string, build: (tag: string) => Line): Line {
    const room = spareBytes(build(`${key}:`))
    return build(`${key}:${shorten(value, room, MAX_TAG_LENGTH - key.length - 1)}`)
  }

  const duration = (tags?: string[]): Line => line(metric, TYPES[settings.type], time, tags)
  const dropped = (reason: DropReason): Line => line(`${PREFIX}dropped`, 'c', COUNT, [`reason:${reason}`])

  const gauge = (name: string, format: Format, tags?: string[]): Line => line(PREFIX + name, 'g', format, tags)

  const widest = [
    duration(byRoute ? ['route:unmatched', 'method:UNSUBSCRIBE'] : []),
    dropped('send_failed'),
    gauge('event_loop.utilization', SHARE),
    gauge('job.latency', time, [`queue:_${'0'.repeat(HASH_LENGTH)}`])
  ]
  const shortfall = -Math.min(...widest.map(spareBytes))
  if (shortfall > 0) {
    throw new InvalidOptionError(
      `dogstatsd.maxPacketBytes takes at least ${maxPacketBytes + shortfall} to leave room for a value beside ` +
      `dogstatsd.metric, dogstatsd.tags and the DD_* tags, got ${maxPacketBytes}. Raise it, or shorten the tags`
    )
  }

  const durations = new Map<Route | undefined, Line>([[undefined, duration()]])

  return {
    duration (route) {
      let known = durations.get(route)
      if (!known) {
        known = lineWith('route', route!.route, (tag) => duration([tag, `method:${route!.method}`]))
        durations.set(route, known)
      }
      return known
    },
    dropped,
    * gauges ({ load, jobs = [] }) {
      if (load) {
        yield [gauge('in_flight', COUNT), [load.inFlight]]
        yield [gauge('utilization', SHARE), [load.utilization]]
        yield [gauge('event_loop.utilization', SHARE), [load.eventLoopUtilization]]
        yield [gauge('event_loop.delay', time), [load.eventLoopDelayMs]]
        yield [line(`${PREFIX}requests`, 'c', COUNT), [load.requests]]
      }
      for (const { name, latencyMs, depth } of jobs) {
        yield [lineWith('queue', name, (tag) => gauge('job.latency', time, [tag])), [latencyMs]]
        if (depth !== undefined) yield [lineWith('queue', name, (tag) => gauge('job.depth', COUNT, [tag])), [depth]]
      }
    }
  }
}
