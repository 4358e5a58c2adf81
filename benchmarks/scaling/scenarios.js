const STEP_AT = 300
const STEP_SECONDS = 600

/** Ten pods at 60%, for half an hour. `load(second)` multiplies the requests that this takes. */
const FLEET = { pods: 10, handlerSeconds: 0.01, startSeconds: 30, skewSeconds: 0 }
const BASE = { ...FLEET, seconds: 1800, slowSeconds: 1, load: () => 1 }

const step = (times) => (second) => second >= STEP_AT && second < STEP_AT + STEP_SECONDS ? times : 1
const ramp = (second) => 1 + 2 * Math.max(0, 1 - Math.abs(second - 900) / 600)
const bursts = (second) => second % 240 >= 220 ? 3 : 1

/** `goal` says which target a scenario is held to, if any. */
export const SCENARIOS = [
  { name: 'steady', goal: 'steady' },
  { name: 'steady, 100 ms handlers', goal: 'steady', handlerSeconds: 0.1 },
  { name: 'steady, 80 ms of clock skew', goal: 'steady', skewSeconds: 0.08 },
  { name: 'steady, a 2 s pause per pod every 2 minutes', goal: 'steady', pause: { seconds: 2, every: 120 } },
  { name: 'ramp to 3x and back, over 20 minutes', goal: 'steady', load: ramp },
  { name: 'step to 2x', load: step(2) },
  { name: 'step to 5x', goal: 'step', load: step(5) },
  { name: 'step to 10x, from 2 pods', goal: 'step', pods: 2, load: step(10) },
  { name: 'step to 5x, from 2 pods', pods: 2, load: step(5) },
  { name: 'bursts of 3x for 20 s, every 4 minutes', load: bursts },
  { name: 'step to 5x, pods start in 2 minutes', load: step(5), startSeconds: 120 }
].map((scenario) => ({ ...BASE, ...scenario }))

export const rateOf = ({ pods, handlerSeconds, load }, second) => pods * 0.6 / handlerSeconds * load(second)
