import type { Counter, Gauge } from 'prom-client'
import { DROP_REASONS, type Reporter } from '../../reporter.js'
import { aFunction, check, checkOptions, isListOf, isObject, type Rules } from '../../validate.js'
import { DROPPED, DURATION, DURATION_BUCKETS, figuresOf, inUnit, replacedBy, type Metric } from '../metrics.js'
import { clientFor } from './client.js'
import { createRegistration, type Registry } from './registration.js'

export interface PrometheusOptions {
  /** Your registry, from `@prometheus-io/client` or `prom-client`. It takes one reporter at a time. */
  readonly registry: Registry
  /** The histogram's name. @default 'fastify_queue_duration_seconds' */
  readonly name?: string | undefined
  /** Upper bounds in seconds. @default 0.001 to 60, in 14 steps */
  readonly buckets?: readonly number[] | undefined
}

function isRising (bounds: number[]): boolean {
  return bounds.every((bound, i) => i === 0 ? bound >= 0 : bound > bounds[i - 1]!)
}

const RULES: Rules<PrometheusOptions> = {
  registry: {
    takes: 'a Registry from @prometheus-io/client or prom-client',
    accepts: (value) => isObject(value) && aFunction.accepts(value.getSingleMetric)
  },
  name: {
    takes: 'a Prometheus metric name',
    accepts: (value) => typeof value === 'string' && /^[A-Za-z_:][\w:]*$/.test(value)
  },
  buckets: {
    takes: 'a non-empty array of seconds in rising order',
    accepts: (value) => isListOf(value, Number.isFinite) && value.length > 0 && isRising(value as number[])
  }
}

function nameOf ({ name, type, unit }: Metric): string {
  const unitSuffix = unit === 's' ? '_seconds' : ''
  const typeSuffix = type === 'counter' ? '_total' : ''
  return name.replaceAll('.', '_') + unitSuffix + typeSuffix
}

export function prometheusReporter (options: PrometheusOptions): Reporter {
  checkOptions(options, RULES, 'prometheusReporter.')
  check('prometheusReporter.registry', options.registry, RULES.registry)
  const { registry, name = nameOf(DURATION), buckets = DURATION_BUCKETS } = options
  const client = clientFor(registry)
  const { add, restore, retire } = createRegistration(registry, [name, nameOf(DROPPED)])

  function create (metric: Metric, labelNames: string[]): Counter | Gauge {
    const config = { name: nameOf(metric), help: metric.help, aggregator: metric.combine, labelNames, registers: [] }
    return add(config.name, metric.type === 'counter' ? new client.Counter(config) : new client.Gauge(config))
  }

  const labelNames = ['route', 'method'] as const
  const histogram = { name, help: DURATION.help, buckets: [...buckets], labelNames, registers: [] }
  const duration = add(name, new client.Histogram(histogram))
  const dropped = create(DROPPED, ['reason'])
  /** Each is made at its first figure, because a gauge starts at 0 and that would be a wrong number. */
  const fromReadings = new Map<Metric, Counter | Gauge>()

  return {
    name: 'prometheus',

    start ({ byRoute }) {
      // rate() misses the first rise of a series that did not start at zero.
      if (!byRoute) duration.zero({})
      for (const reason of DROP_REASONS) dropped.inc({ reason }, 0)
    },

    report ({ valuesMs, routes }) {
      restore()
      if (routes) valuesMs.forEach((ms, i) => duration.observe(routes[i]!, ms / 1000))
      else for (const ms of valuesMs) duration.observe(ms / 1000)
    },

    dropped (reason, count) {
      restore()
      dropped.inc({ reason }, count)
    },

    gauges (gauges) {
      restore()
      for (const metric of replacedBy(gauges)) {
        // reset() leaves a 0 in a gauge that has no labels.
        fromReadings.get(metric)?.reset()
        fromReadings.get(metric)?.remove({})
      }
      for (const figure of figuresOf(gauges)) {
        const { metric, queue } = figure
        const labels = queue === undefined ? {} : { queue }
        if (!fromReadings.has(metric)) fromReadings.set(metric, create(metric, Object.keys(labels)))
        // A gauge was emptied above, so adding to it sets it.
        fromReadings.get(metric)!.inc(labels, inUnit(figure))
      }
    },

    flush: restore,
    close: retire
  }
}
