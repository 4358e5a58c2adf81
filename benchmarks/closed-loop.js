// The simulator's HPA and scenario, run on real programs with the clock sped up. `now` is in the scenario's seconds.
import { setTimeout as sleep } from 'node:timers/promises'
import { withTeardown } from '../test/support/programs.js'
import { get, offer } from '../test/support/traffic.js'
import { startFleet } from './scaling/fleet.js'
import { SYNC_SECONDS, createHpa, wishFromValue } from './scaling/hpa.js'
import { CPU, HEADLINE } from './scaling/policies.js'
import { SCENARIOS, rateOf } from './scaling/scenarios.js'
import { createTimeline, simulate } from './scaling/simulate.js'
import { SEEDS, summarize } from './scaling/summary.js'
import { createTelemetry, wishOf } from './scaling/telemetry.js'
import { check, format, percent, progress, spread, table } from './support/report.js'

const SPEED = 5
const HANDLER_MS = 10
const MAX_PODS = 24
const WARM_UP_SECONDS = 60
const TIMEOUT_MS = 30_000

/** A request is slow after one real second, as in the simulations. */
const SCENARIO = {
  ...SCENARIOS[0],
  pods: 2,
  handlerSeconds: HANDLER_MS / 1000 * SPEED,
  slowSeconds: SPEED,
  seconds: 810,
  load: (second) => second >= 60 && second < 360 ? 5 : 1
}

/** Asks Prometheus the recipe's query. A wait is in real seconds, so its threshold shrinks with the clock. */
async function wishFromPrometheus (signal, fleet, pods, now) {
  const target = signal.figure === 'longestWait' ? signal.target / SPEED : signal.target
  const [value] = await fleet.ask(signal.query.replace(`> ${signal.target}`, `> ${target}`))
  const ready = pods.filter(({ readyAt }) => readyAt <= now).length
  return wishFromValue({ value, target, ready, replicas: pods.length })
}

async function runForReal (t, policy) {
  const { span, every } = HEADLINE.signals[0].pipeline
  const timing = { gaugeIntervalMs: span * 1000 / SPEED, scrapeSeconds: every / SPEED }
  const fleet = await startFleet(t, { size: MAX_PODS + 2, handlerMs: HANDLER_MS, ...timing })
  const decide = createHpa(policy, SCENARIO.pods)
  const timeline = createTimeline(SCENARIO)
  const pods = []

  /** A blocked handler uses no CPU, so the time that a pod says it has been busy stands in for its CPU time. */
  function addPod (readyAt) {
    const pod = { slot: fleet.take(), readyAt, busyMs: 0, busySeconds: () => pod.busyMs / 1000 * SPEED }
    pod.telemetry = new Map(CPU.signals.map((signal) => [signal, createTelemetry(pod, signal, readyAt, 0)]))
    pods.push(pod)
  }

  async function send (realSeconds) {
    const second = timeline[Math.floor(realSeconds * SPEED) - WARM_UP_SECONDS] ?? {}
    second.requests++
    const body = await get(fleet.port, '/', TIMEOUT_MS)
    if (body === undefined) return second.slow++
    const { port, waitMs, busyMs } = JSON.parse(body)
    const pod = pods.find(({ slot }) => slot.port === port)
    if (pod) pod.busyMs = Math.max(pod.busyMs, busyMs)
    if (waitMs > 1000) second.slow++
    second.longestWait = Math.max(second.longestWait, waitMs / 1000 * SPEED)
  }

  async function sync (now) {
    const wishes = await Promise.all(policy.signals.map((signal) =>
      signal.source === 'cpu' ? wishOf(signal, { fleet: pods }, now) : wishFromPrometheus(signal, fleet, pods, now)))
    const replicas = decide(now, pods.length, wishes)
    while (pods.length < replicas) addPod(now + SCENARIO.startSeconds)
    for (const { slot } of pods.splice(replicas)) fleet.release(slot)
    progress(now, SCENARIO.seconds, `${policy.name}: ${replicas} pods`)
  }

  while (pods.length < SCENARIO.pods) addPod(-WARM_UP_SECONDS - 1)
  await Promise.all(pods.map(({ slot }) => fleet.start(slot)))
  const began = performance.now()
  const rateAt = (realSeconds) => rateOf(SCENARIO, realSeconds * SPEED - WARM_UP_SECONDS) * SPEED
  const offered = offer({ seconds: (WARM_UP_SECONDS + SCENARIO.seconds) / SPEED, rateAt }, send)

  for (let now = -WARM_UP_SECONDS; now < SCENARIO.seconds; now++) {
    await sleep(Math.max(0, began + (now + WARM_UP_SECONDS) * 1000 / SPEED - performance.now()))
    for (const { slot, readyAt, telemetry } of pods) {
      if (readyAt === now) fleet.start(slot)
      for (const ofSignal of telemetry.values()) ofSignal.tick(now)
    }
    if (now < 0) continue
    // Half a period after the step, which is the simulator's average.
    if (now % SYNC_SECONDS === 7) await sync(now)
    timeline[now].pods = pods.length
  }
  await Promise.all(await offered)
  return summarize(timeline)
}

const cellsOf = (runs) => {
  const shown = (values, digits) => runs.length === 1 ? format(values[0], digits) : spread(values, digits)
  return [
    `${shown(runs.map(({ slow }) => slow * 100), 1)}%`,
    shown(runs.map(({ pods }) => pods), 1),
    shown(runs.map(({ peak }) => peak), 0),
    shown(runs.map(({ longestWait }) => longestWait / SPEED), 1)
  ]
}

export default async function closedLoop () {
  const rows = []
  const real = []
  for (const shipped of [CPU, HEADLINE]) {
    const policy = { ...shipped, maximum: MAX_PODS }
    const simulated = SEEDS.map((seed) => summarize(simulate(SCENARIO, policy, seed)))
    real.push(await withTeardown((t) => runForReal(t, policy)))
    rows.push([policy.name, 'real', ...cellsOf(real.slice(-1))], [policy.name, 'simulated', ...cellsOf(simulated)])
  }
  const header = ['Policy', 'Run', 'Slow requests', 'Mean pods', 'Most pods', 'Longest wait, real s']
  table(`A step to 5x from 2 pods, at ${SPEED} times the speed`, header, rows)
  const [cpu, recipe] = real
  check(`the recipe has ${percent(recipe.slow / cpu.slow, 0)} of CPU's slow requests`, recipe.slow <= 0.75 * cpu.slow)
  check(`the recipe takes ${percent(recipe.pods / cpu.pods, 0)} of CPU's pod time`, recipe.pods <= 1.1 * cpu.pods)
}
