"""`esel serve`: a run's result behind OpenAI's protocols. `docs/serving.md` is its manual.

A request goes through `server.py` (guards and routes), `protocol.py` or `responses.py` (its JSON), `service.py`,
`tasks.py` (each member's prompt), `player.py` (its route's steps), `members.py` (retries and money) and `clients.py`
(the calls). `referee.py` reads the replies for the player, and `writers.py` puts the winner in the client's form.
`system.py` reads from the folder what is served.
"""
