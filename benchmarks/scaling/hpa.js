// The algorithm of Kubernetes' HorizontalPodAutoscaler, as its documentation gives it. Times are in seconds.
import { mean, sum } from '../support/report.js'

export const SYNC_SECONDS = 15
const TOLERANCE = 0.1

const DEFAULT_BEHAVIOR = {
  scaleUp: {
    stabilizationWindowSeconds: 0,
    policies: [{ type: 'Percent', value: 100, periodSeconds: 15 }, { type: 'Pods', value: 4, periodSeconds: 15 }]
  },
  scaleDown: { stabilizationWindowSeconds: 300, policies: [{ type: 'Percent', value: 100, periodSeconds: 15 }] }
}

const isOnTarget = (ratio) => Math.abs(ratio - 1) <= TOLERANCE

/** The replicas that one figure for the whole fleet asks for: an External metric with the target type Value. */
export function wishFromValue ({ value, target, ready, replicas }) {
  if (value === undefined) return undefined
  return isOnTarget(value / target) ? replicas : Math.ceil(ready * value / target)
}

/**
 * The replicas that a figure from each pod asks for: a Resource or Pods metric. `missing` counts ready pods that have
 * no figure, and `unready` those that are starting. Both are taken to argue against the change.
 */
export function wishFromPods ({ values, target, missing, unready, replicas }) {
  if (values.length === 0) return undefined
  const ratio = mean(values) / target
  const isGrowing = ratio > 1
  const count = values.length + missing + (isGrowing ? unready : 0)
  const cautious = (sum(values) / target + (isGrowing ? 0 : missing)) / count
  if (isOnTarget(cautious) || (cautious > 1) !== isGrowing) return replicas
  const wish = Math.ceil(cautious * count)
  const goesTheOtherWay = count > values.length && (wish > replicas) !== isGrowing
  return goesTheOtherWay ? replicas : wish
}

/** Gives a function from the metrics' wishes to the new count of replicas. An undefined wish is a failed metric. */
export function createHpa ({ minimum, maximum, behavior = {} }, initialReplicas) {
  const up = { ...DEFAULT_BEHAVIOR.scaleUp, ...behavior.scaleUp }
  const down = { ...DEFAULT_BEHAVIOR.scaleDown, ...behavior.scaleDown }
  const wishes = [{ at: 0, wish: initialReplicas }]
  const changes = []

  function stabilize (now, replicas, wish) {
    const since = (start) => wishes.filter(({ at }) => at > start).map((old) => old.wish)
    const recent = (rules) => since(now - rules.stabilizationWindowSeconds)
    const atLeast = Math.min(wish, ...recent(up))
    const atMost = Math.max(wish, ...recent(down))
    wishes.push({ at: now, wish })
    return Math.min(Math.max(replicas, atLeast), atMost)
  }

  /** How far the policies let the fleet move, in the direction `sign`. */
  function allowance (now, replicas, { policies, selectPolicy }, sign) {
    const moves = policies.map(({ type, value, periodSeconds }) => {
      const atPeriodStart = replicas - sum(changes.filter(({ at }) => at > now - periodSeconds).map(({ by }) => by))
      const step = type === 'Pods' ? value : Math.ceil(atPeriodStart * value / 100)
      return sign * (atPeriodStart - replicas) + step
    })
    return Math.max(0, selectPolicy === 'Min' ? Math.min(...moves) : Math.max(...moves))
  }

  return function decide (now, replicas, metricWishes) {
    const known = metricWishes.filter((wish) => wish !== undefined)
    const highest = Math.max(...known)
    // A failed metric lets the others scale up, but never down.
    if (known.length < metricWishes.length && highest < replicas) return replicas

    const stable = stabilize(now, replicas, highest)
    const ceiling = Math.min(maximum, replicas + allowance(now, replicas, up, 1))
    const floor = Math.max(minimum, replicas - allowance(now, replicas, down, -1))
    const next = Math.min(Math.max(stable, floor), ceiling)
    if (next !== replicas) changes.push({ at: now, by: next - replicas })
    return next
  }
}
