// The simulator behind docs/autoscaling.md.
import t from 'tap'
import { createHpa, wishFromPods, wishFromValue } from '../benchmarks/scaling/hpa.js'
import { Pod } from '../benchmarks/scaling/pod.js'
import { CPU, RECIPE_POLICIES } from '../benchmarks/scaling/policies.js'
import { SCENARIOS } from '../benchmarks/scaling/scenarios.js'
import { simulate } from '../benchmarks/scaling/simulate.js'
import { summarize } from '../benchmarks/scaling/summary.js'

const BOUNDS = { minimum: 2, maximum: 100 }

/** The replicas after each sync, 15 s apart, given each sync's wishes. */
function follow (settings, replicas, ...syncs) {
  const decide = createHpa({ ...BOUNDS, ...settings }, replicas)
  return syncs.map((wishes, i) => (replicas = decide(15 * (i + 1), replicas, [wishes].flat())))
}

t.test('a value scales the ready pods by its ratio, outside the tolerance', async (t) => {
  const wish = (value) => wishFromValue({ value, target: 50, ready: 20, replicas: 25 })
  t.strictSame([100, 54, 46, 10, undefined].map(wish), [40, 25, 25, 4, undefined])
})

t.test('pods with no figure argue against a change', async (t) => {
  const wish = (values, missing, unready) =>
    wishFromPods({ values, target: 0.5, missing, unready, replicas: values.length + missing + unready })
  t.equal(wish([1, 1], 0, 0), 4)
  t.equal(wish([1, 1], 0, 3), 5, 'starting pods count as idle')
  t.equal(wish([0.125, 0.125], 2, 0), 3, 'missing pods count as on target')
  t.equal(wish([], 2, 0), undefined)
})

t.test('by default the fleet doubles or gains four, and shrinks after five minutes', async (t) => {
  t.same(follow({}, 2, 500, 500, 500, 500, 500, 500), [6, 12, 24, 48, 96, 100])
  t.same(follow({}, 10, ...Array(20).fill(1)).slice(-2), [10, 2])
})

t.test('a policy counts what was added in its period', async (t) => {
  const behavior = { scaleUp: { policies: [{ type: 'Percent', value: 400, periodSeconds: 45 }] } }
  t.same(follow({ behavior }, 10, 17, 500, 500, 500, 500), [17, 50, 50, 85, 100])
})

t.test('a failed metric lets the fleet grow but not shrink', async (t) => {
  const behavior = { scaleDown: { stabilizationWindowSeconds: 0 } }
  t.same(follow({ behavior }, 10, [3, undefined], [12, undefined], [undefined, undefined], [3, 1]), [10, 12, 12, 3])
})

t.test('an overloaded pod serves its kept connections while new ones starve', async (t) => {
  const waits = []
  const pod = new Pod(0.02, (_arrivedAt, wait) => waits.push(wait), 0)
  let refused = 0
  for (let i = 0; i < 75 * 30; i++) refused += !pod.offer(i / 75)
  t.ok(waits.sort((a, b) => a - b)[waits.length * 0.95 | 0] < 2, 'p95 of those served')
  t.ok(pod.takeLongestWait(30) > 20)
  t.ok(refused > 0 && Math.abs(pod.busySeconds(30) - 30) < 0.01)
})

t.test('every recipe beats CPU on a simulated step to 10x', async (t) => {
  const scenario = SCENARIOS.find(({ name }) => name.startsWith('step to 10x'))
  const run = (policy) => summarize(simulate(scenario, policy, 1))
  const cpu = run(CPU)
  t.same(run(CPU), cpu, 'a seed fixes the result')
  for (const policy of RECIPE_POLICIES) {
    const { slow, pods } = run(policy)
    t.ok(slow <= 0.75 * cpu.slow && pods <= 1.1 * cpu.pods, `${policy.name}: ${slow / cpu.slow}, ${pods / cpu.pods}`)
  }
})
