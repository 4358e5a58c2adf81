import { mean, percentile } from '../support/report.js'
import { wishFromPods, wishFromValue } from './hpa.js'

/** What a scaler can know of one signal from one simulated pod. `phase` spreads the pods' collection times. */
export function createTelemetry (pod, { figure, pipeline, rollUp }, readyAt, phase) {
  const { span, every, window, lag } = pipeline
  let latest
  let busyBefore = 0
  const collected = []

  function measure (now) {
    if (figure === 'longestWait') return pod.takeLongestWait(now)
    const busy = pod.busySeconds(now) - busyBefore
    busyBefore += busy
    return busy / span
  }

  return {
    /** Call once a second. */
    tick (now) {
      if (now > readyAt && (now - readyAt) % span === 0) latest = measure(now)
      if (latest !== undefined && (now + phase) % every === 0) collected.push({ at: now, value: latest })
    },

    read (now) {
      const newest = collected.findLastIndex(({ at }) => at <= now - lag)
      if (newest < 0 || collected[newest].at < now - lag - every) return undefined
      const inWindow = collected.slice(Math.max(0, newest - window / every), newest + 1)
      const values = inWindow.map(({ value }) => value)
      return rollUp === 'max' ? Math.max(...values) : mean(values)
    }
  }
}

/** The replicas that one signal asks for. `fleet` is the pods that exist, and `gone` those that a store remembers. */
export function wishOf (signal, { fleet, gone, recentWaits }, now) {
  const { source, figure, target, perPod } = signal
  const replicas = fleet.length
  const ready = fleet.filter(({ readyAt }) => readyAt <= now).length
  if (figure === 'p95') return wishFromValue({ value: percentile(recentWaits, 0.95), target, ready, replicas })

  const pods = perPod ? fleet : [...fleet, ...gone]
  const values = pods.map(({ telemetry }) => telemetry.get(signal).read(now)).filter((value) => value !== undefined)
  if (!perPod) return wishFromValue({ value: values.length > 0 ? mean(values) : undefined, target, ready, replicas })

  // For CPU, a pod counts as unready until it has been measured for a whole span.
  const missing = source === 'cpu' ? 0 : ready - values.length
  return wishFromPods({ values, target, missing, unready: replicas - values.length - missing, replicas })
}
