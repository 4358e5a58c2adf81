// Shares within one process hardly move with the machine's speed, so this resolves what `http` cannot.
import { withTeardown } from '../test/support/programs.js'
import { interleave } from './support/harness.js'
import { startLoadedServer } from './support/loaded-server.js'
import { mean, percent, spread, sum, table } from './support/report.js'

const ROUNDS = 5

const APP = 'the app'
const FASTIFY = 'Fastify running a hook, as it would any'
const CLOCK = 'Reading the clock'
const HOOK = 'Parsing the stamp, and the rest of the hook'
const SEND = 'Sending datagrams'
const DELIVERY = 'The rest of delivery'
const PARTS = [FASTIFY, CLOCK, HOOK, SEND, DELIVERY]

// The parser has no part of its own, because the profiler cannot see it once it is inlined.
const IN_HOOK = new Map([['queueTimeHook', HOOK], ['now', CLOCK]])

/** A function belongs to its caller's part, unless it starts another. */
function partOf ({ functionName, url }, caller) {
  const isOurs = /dist\/plugin\.js|p-queue/.test(url)
  if (/node:dgram|hot-shots/.test(url)) return SEND
  if (isOurs) return IN_HOOK.get(functionName) ?? (caller === APP ? DELIVERY : caller)
  if (url.endsWith('fastify/lib/hooks.js')) return FASTIFY
  if (caller === FASTIFY && url.endsWith('fastify/lib/route.js')) return APP
  return caller
}

/** Each part's samples, as a share of those that are left for the app. */
function sharesOf ({ nodes }) {
  const byId = new Map(nodes.map((node) => [node.id, node]))
  const hits = Object.fromEntries([APP, ...PARTS].map((part) => [part, 0]))

  function visit ({ callFrame, hitCount, children = [] }, caller) {
    const part = partOf(callFrame, caller)
    if (callFrame.functionName !== '(idle)') hits[part] += hitCount
    for (const id of children) visit(byId.get(id), part)
  }

  visit(nodes[0], APP)
  return Object.fromEntries(PARTS.map((part) => [part, hits[part] / hits[APP]]))
}

const runProfile = (input) => withTeardown(async (t) => {
  const { server, finish } = await startLoadedServer(t, input)
  const { profile } = await server.ask('profile')
  await finish()
  return sharesOf(profile)
})

export default async function profile () {
  const { plugin: runs } = await interleave(ROUNDS, { plugin: { contender: 'plugin' } }, runProfile)
  const rowOf = (name, shares) => [name, percent(mean(shares)), `${spread(shares.map((share) => share * 100), 1)}%`]
  const rows = PARTS.map((part) => rowOf(part, runs.map((shares) => shares[part])))
  const total = rowOf('All', runs.map((shares) => sum(Object.values(shares))))
  table(`Where a real request's time goes, ${ROUNDS} rounds`, ['Part', 'Over the rest', 'Range'], [...rows, total])
}
