import { withReceiver } from '../../test/support/process.js'
import { progress } from './report.js'

/** The loops here send far faster than an app can, and what they measure is cost, not loss. */
export const LARGE_BUFFER = { recvBufferSize: 4 * 1024 * 1024 }

/** Runs one of benchmarks/processes. A run that lost samples on the way to the receiver is repeated. */
export async function lossless (file, input, options) {
  for (let attempt = 0; attempt < 5; attempt++) {
    const result = await withReceiver(`benchmarks/processes/${file}`, input, { ...LARGE_BUFFER, ...options })
    if (result.received === result.expected) return result
    console.error(`discarded ${JSON.stringify(input)}: ${result.received} of ${result.expected} samples arrived`)
  }
  throw new Error(`${JSON.stringify(input)} keeps losing samples`)
}

/** Runs every case once a round, each round starting one case later. Gives each case's results by name. */
export async function interleave (rounds, cases, run) {
  const names = Object.keys(cases)
  const results = Object.fromEntries(names.map((name) => [name, []]))
  for (let round = 0; round < rounds; round++) {
    for (const i of names.keys()) {
      const name = names[(i + round) % names.length]
      progress(round * names.length + i, rounds * names.length, name)
      results[name].push(await run(cases[name]))
    }
  }
  return results
}
