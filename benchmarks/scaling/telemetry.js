import { mean, sum } from '../support/report.js'
import { wishFromPods, wishFromSum, wishFromValue } from './hpa.js'

/** What a scaler can know of one signal from one simulated pod. `phase` spreads the pods' collection times. */
export function createTelemetry (pod, { figure, pipeline }, readyAt, phase, isQueueHidden) {
  const { span, every, window, lag } = pipeline
  let latest
  let busyBefore = 0
  const collected = []

  function measure (now) {
    if (figure === 'longestWait') return isQueueHidden ? undefined : pod.takeLongestWait(now)
    const busy = pod.busySeconds(now) - busyBefore
    busyBefore += busy
    const excess = figure === 'demand' && !isQueueHidden ? pod.excess() : 0
    return excess > 0 ? 1 + excess : busy / span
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
      return mean(inWindow.map(({ value }) => value))
    }
  }
}

/** The replicas that one signal asks for. `fleet` is the pods that exist, and `gone` those that a store remembers. */
export function wishOf (signal, { fleet, gone }, now) {
  const { source, target, targetType, perPod } = signal
  const replicas = fleet.length
  const ready = fleet.filter(({ readyAt }) => readyAt <= now).length

  const pods = perPod ? fleet : [...fleet, ...gone]
  const values = pods.map(({ telemetry }) => telemetry.get(signal).read(now)).filter((value) => value !== undefined)
  if (perPod) return wishFromPods({ values, target, replicas, missingAs: source === 'cpu' ? 1 : target })
  if (values.length === 0) return undefined
  if (targetType === 'AverageValue') return wishFromSum({ value: sum(values), target, replicas })
  return wishFromValue({ value: mean(values), target, ready, replicas })
}
