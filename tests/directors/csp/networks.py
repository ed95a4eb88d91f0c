"""Small CSP models, from functions that take their actor."""

import ptasync as pt


class Node(pt.Actor):
    input = pt.Input(multi=True, optional=True)
    output = pt.Output(multi=True)

    async def run(self):
        await self.script(self)


class InlineNode(Node):
    inline = True


def node(script, inline=False):
    actor = (InlineNode if inline else Node)()
    actor.script = script
    return actor


def network(links, inline=False, director=None, **scripts):
    """`links` is such as "ab bc": a lane from a to b, and one from b to c."""
    model = pt.Composite("m", director=director or pt.CSP())
    for name, script in scripts.items():
        model.add(node(script, inline), name=name)
    for writer, reader in links.split():
        model.connect(model[writer].output, model[reader].input)
    return model
