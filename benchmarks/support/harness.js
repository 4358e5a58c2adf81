import { fork } from 'node:child_process'
import { once } from 'node:events'
import { plainEnv } from '../../test/support/process.js'

/** Starts one of benchmarks/processes. `next()` gives its next message, and rejects if it has died. */
function start (file, input = {}, execArgv = []) {
  const child = fork(new URL(`../processes/${file}`, import.meta.url), [JSON.stringify(input)], { execArgv, env: plainEnv() })
  const exited = once(child, 'exit')
  const next = () => Promise.race([
    once(child, 'message').then(([message]) => message),
    exited.then(([code, signal]) => { throw new Error(`${file} ended with ${signal ?? code}`) })
  ])
  return {
    next,
    ask (question) {
      child.send(question)
      return next()
    },
    async stop () {
      child.kill()
      await exited
    }
  }
}

/** Runs a process beside a receiver of its own. `drive` gives the result, to which what arrived is added. */
async function withReceiver (file, input, { drive = (child) => child.next(), execArgv } = {}) {
  const receiver = start('receiver.js')
  const child = start(file, { ...input, port: await receiver.next() }, execArgv)
  try {
    return { ...await drive(child), ...await receiver.ask('totals') }
  } finally {
    await Promise.all([child.stop(), receiver.stop()])
  }
}

/** A run that lost samples between the process and the receiver does not count, and is repeated. */
export async function lossless (file, input, options) {
  for (let attempt = 0; attempt < 5; attempt++) {
    const result = await withReceiver(file, input, options)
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
      results[name].push(await run(cases[name]))
    }
  }
  return results
}
